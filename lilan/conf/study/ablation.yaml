title: Where the gain comes from
method: >-
  Each series takes one part away from the default recipe, at the same steps. Adam's learning rate is the better of
  two on validation data. The published scaling has linear inputs, times in [0, 1] and unscaled outputs.
problems: [robertson, cr, allen_cahn, cahn_hilliard]
figure: over_time
series:
  default: {}
  Adam for SOAP: {overrides: [hparams.optimizer=adam], rates: [3e-3, 1e-2]}
  published scaling: {overrides: [scaling.standardise=false, scaling.inputs=linear]}
  no symmetries: {overrides: [symmetry.shift=none, symmetry.mirror=false, symmetry.sign=false], needs_symmetry: true}

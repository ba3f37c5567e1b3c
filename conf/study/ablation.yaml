title: Where the gain comes from
method: >-
  Each series takes one part away from the default recipe, and the last takes all three. Each gets as many steps as fit
  in the default's training time, and the best of a few learning rates on validation data. RMSProp has a constant
  rate, as published. The published scaling has linear inputs, unscaled outputs and fields, and times in [0, 1].
problems: [robertson, cr, allen_cahn, cahn_hilliard]
equal_time: true
figure: over_time
series:
  default: {rates: &rates [3e-3, 1e-2, 3e-2]}
  Adam for SOAP: {overrides: [hparams.optimizer=adam], rates: *rates}
  RMSProp for SOAP:
    overrides: [hparams.optimizer=rmsprop, hparams.schedule=constant]
    rates: &slow_rates [3e-5, 1e-4, 3e-4, 1e-3]
  published scaling: {overrides: [scaling.standardise=false, scaling.inputs=linear], rates: *rates}
  no symmetries:
    overrides: [symmetry.shift=none, symmetry.mirror=false, symmetry.sign=false]
    rates: *rates
    needs_symmetry: true
  none of the three:
    overrides:
      - hparams.optimizer=rmsprop
      - hparams.schedule=constant
      - scaling.standardise=false
      - scaling.inputs=linear
      - symmetry.shift=none
      - symmetry.mirror=false
      - symmetry.sign=false
    rates: *slow_rates

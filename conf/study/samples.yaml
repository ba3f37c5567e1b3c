title: Fewer training trajectories
method: >-
  The first trajectories of the training split are used, with the same steps. On the built-in ODEs of three inputs,
  the first eight are the corners of their ranges. The last value is the whole split.
finding: The ODEs stay usable with about a hundred trajectories; the PDEs lose a factor of 7 to 13 with 100.
problems: [robertson, cr, cr_full, allen_cahn, cahn_hilliard]
x: trajectories
values: [8, 32, 128, 1000000]
values_by_problem:
  cr: [8, 32, 125, 1000000]
  cr_full: [8, 32, 256, 1000000]
  allen_cahn: [100, 300, 1000000]
  cahn_hilliard: [100, 300, 1000000]
between_times: true
figure: against_x
series:
  lilan: {overrides: ["hparams.trajectories={x}"]}
  gaussian_process: {overrides: [baseline=gaussian_process, "hparams.trajectories={x}"]}
published:
  robertson: {lilan: {128: 8.3e-4}}
  cr: {lilan: {125: 6.0e-3}}
  cr_full: {lilan: {256: 1.05e-2}}
  allen_cahn: {lilan: {100: 0.134, 900: 1.072e-2}}
  cahn_hilliard: {lilan: {100: 0.318, 900: 4.741e-2}}

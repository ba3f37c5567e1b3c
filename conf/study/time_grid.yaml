title: Fewer training times, with and without the clock
method: >-
  Training and validation see every k-th time and the last; the test sees all. The network without a clock is
  widened to the same parameter count.
finding: >-
  The error holds up to k = 8, 12, 6, 10 and 40, in the order of the problems here. At k = 50 the clock helps on both
  PDEs, and it gains nothing on `robertson` or `cr_full`.
problems: [robertson, cr, cr_full, allen_cahn, cahn_hilliard]
x: k
values: [1, 4, 16]
values_by_problem:
  robertson: [1, 8, 16]
  cr: [1, 12, 50]
  cr_full: [1, 6, 50]
  allen_cahn: [1, 10, 50]
  cahn_hilliard: [1, 40, 50]
figure: against_x
series:
  clock: {overrides: ["hparams.time_stride={x}"]}
  no clock: {overrides: ["hparams.time_stride={x}", hparams.clock=false, "hparams.parameters={parameters}"]}
published:
  allen_cahn: {clock: {50: 0.085}, no clock: {50: 0.297}}
  cahn_hilliard: {clock: {50: 0.056}, no clock: {50: 0.079}}

title: LiLaN and the baselines
method: >-
  Every method gets LiLaN's recipe, about its parameter count, and as many steps as fit in its training time. The
  learning rate is the best of three on validation data, after a short run of each, or the next best if that diverges.
  The neural ODE's batch is 32 trajectories at 32 times, since each of its steps integrates whole trajectories.
finding: LiLaN has the lowest error on every problem but `cr`, where both Sulzer-Buck models are slightly better.
problems: [robertson, cr, cr_full, allen_cahn, cahn_hilliard]
equal_time: true
takes_a_baseline: true
figure: over_time
close_seeds: [1, 2]
series:
  lilan: &tuned {rates: [3e-3, 1e-2, 3e-2], tune: [depth, latent, momentum], pilot: 0.12}
  node: {<<: *tuned, overrides: [baseline=node]}
  deeponet: {<<: *tuned, overrides: [baseline=deeponet]}
  sulzer_buck_1: {<<: *tuned, overrides: [baseline=sulzer_buck_1]}
  sulzer_buck_2: {<<: *tuned, overrides: [baseline=sulzer_buck_2]}
  direct: {<<: *tuned, overrides: [baseline=direct]}
published:
  robertson: {lilan: 2.80e-4, node: 1.112e-2, deeponet: 1.697e-3, sulzer_buck_1: 1.475e-3, sulzer_buck_2: 7.645e-4}
  cr: {lilan: 1.981e-3, node: 2.209, deeponet: 2.003e-2, sulzer_buck_1: 1.970e-3, sulzer_buck_2: 1.598e-3}
  cr_full: {lilan: 7.486e-3, node: out of memory, deeponet: 3.968e-2, sulzer_buck_1: 2.132e-2, sulzer_buck_2: 1.797e-1}
  allen_cahn: {lilan: 1.072e-2, node: 6.070e-2, deeponet: 8.589e-2, sulzer_buck_1: 3.633e-2, sulzer_buck_2: 3.391e-2}
  cahn_hilliard: {lilan: 4.741e-2, node: 8.810e-2, deeponet: 2.492e-1, sulzer_buck_1: 5.627e-2, sulzer_buck_2: 5.517e-2}

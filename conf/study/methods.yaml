title: LiLaN and the baselines
method: >-
  Every method gets LiLaN's recipe, about its parameter count, and as many steps as fit in its training time. Each is
  tuned alike, on validation data: short runs choose its learning rate, depth, latent size and momentum, one after
  another. It then runs in full with that rate and momentum and with the default ones, and keeps the better. Two methods
  within a factor of two of each other get three seeds. With 16 or more states, that parameter count starves the neural
  ODE and DeepONet. So they also run `large`, a fixed size, for the same time and with rate and momentum tuned alike.
finding: LiLaN has the lowest error on every problem but `cr`, where both Sulzer-Buck models are slightly better.
problems: [robertson, cr, cr_full, allen_cahn, cahn_hilliard]
equal_time: true
between_times: true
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
  gaussian_process: {overrides: [baseline=gaussian_process]}
  node_large:
    <<: &large {rates: [3e-3, 1e-2, 3e-2], tune: [momentum], pilot: 0.12, least_states: 16}
    # Implicit Euler's Jacobians would leave a network of this size only a few dozen steps.
    overrides: [baseline=node, baseline.width=256, baseline.depth=2, baseline.solver=euler, baseline.solver_steps=16]
  deeponet_large:
    <<: *large
    overrides: [baseline=deeponet, baseline.width=16, baseline.latent=16]
published:
  robertson: {lilan: 2.80e-4, node: 1.112e-2, deeponet: 1.697e-3, sulzer_buck_1: 1.475e-3, sulzer_buck_2: 7.645e-4}
  cr: {lilan: 1.981e-3, node: 2.209, deeponet: 2.003e-2, sulzer_buck_1: 1.970e-3, sulzer_buck_2: 1.598e-3}
  cr_full: {lilan: 7.486e-3, node: out of memory, deeponet: 3.968e-2, sulzer_buck_1: 2.132e-2, sulzer_buck_2: 1.797e-1}
  allen_cahn: {lilan: 1.072e-2, node: 6.070e-2, deeponet: 8.589e-2, sulzer_buck_1: 3.633e-2, sulzer_buck_2: 3.391e-2}
  cahn_hilliard: {lilan: 4.741e-2, node: 8.810e-2, deeponet: 2.492e-1, sulzer_buck_1: 5.627e-2, sulzer_buck_2: 5.517e-2}

title: Error against the time to predict
method: >-
  Each method gets LiLaN's recipe, about its parameter count, and as many steps as fit in its training time. Short runs
  choose its learning rate and depth, on validation data. It then runs again, for the same steps, with a quarter of its
  parameters and with four times as many. The solver runs at every tolerance, and its curve keeps the settings that no
  other beats in both error and time. All answer the whole trajectories of the test split, on one thread, in turns.
problems: [robertson, cr_full, methane]
equal_time: true
takes_a_baseline: true
figure: against_cost
sizes: [0.25, 4]
series:
  lilan: &tuned {rates: [3e-3, 1e-2, 3e-2], tune: [depth], pilot: 0.12}
  node: {<<: *tuned, overrides: [baseline=node]}
  deeponet: {<<: *tuned, overrides: [baseline=deeponet]}
  sulzer_buck_1: {<<: *tuned, overrides: [baseline=sulzer_buck_1]}
  sulzer_buck_2: {<<: *tuned, overrides: [baseline=sulzer_buck_2]}
  direct: {<<: *tuned, overrides: [baseline=direct]}

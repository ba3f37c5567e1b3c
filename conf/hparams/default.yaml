# @package _global_
# The default preset, which trains for a few minutes on a CPU. docs/configuration.md explains every key.
#
# ${tuned:X} takes the key's value from the first of these places that has one, and is X if none has:
#   1. tuned.PRESET/METHOD in the problem's file, where METHOD is the baseline, or LiLaN's variant
#   2. tuned.PRESET in the baseline's file
#   3. tuned.PRESET in the problem's file
#   4. tuned.any in the problem's file
# With task=step, the places are the problem's tuned.step/PRESET, the task's tuned.PRESET, and the problem's tuned.step.
hparams:
  name: default
  width: ${tuned:64}
  latent: ${tuned:32}
  depth: ${tuned:2}
  parameters: null
  clock: true
  exponential_clock: ${tuned:false}
  front_clock: auto
  front_marks: ${tuned:128}
  front_width: ${tuned:64}
  front_time_width: ${tuned:48}
  layers: ${tuned:8}
  rate_width: ${tuned:12}
  oscillating: auto
  linear_paths: auto
  interpolate: true
  target_error: null
  target_minutes: 30
  steps: ${tuned:12000}
  epochs: null
  batch_size: ${tuned:512}
  times_per_trajectory: ${tuned:2}
  optimizer: soap
  learning_rate: ${tuned:1e-2}
  momentum: ${tuned:0.98}
  weight_decay: ${tuned:0}
  schedule: ${tuned:quadratic}
  warmup_steps: 100
  loss: mixed
  norm_weight: ${tuned:2}
  spread_weight: ${tuned:1}
  validations: 25
  validation_trajectories: 256
  trajectories: null
  corner_share: ${tuned:0.04}
  rounds: ${tuned:0}
  fold_share: 0.75
  penalty: 1
  teacher: true
  smooth_factor: ${tuned:1}
  time_stride: 1
  skip_times: 0

data:
  path: null
  sampling: sobol
  train: ${tuned:1024}
  val: ${tuned:128}
  test: ${tuned:256}
  calibration: ${tuned:256}
  runs: null
  folds: 4
  seed: 0
  solver: null
  own_times: ${tuned:auto}
  shortest_step: ${tuned:null}
  longest_step: ${tuned:null}
  audit: 4
  shard: null

scaling:
  time: ${tuned:auto}
  inputs: auto
  states: ${tuned:auto}
  totals: auto
  pca: true  # If false, the network learns every value of a field as a state of its own.
  standardise: true
  same_row: auto

symmetry:
  shift: ${tuned:auto}
  patch: ${tuned:20}
  mirror: auto
  sign: auto

# @package _global_
# The paper's published settings. Each problem's file gives its sizes, and docs/method.md lists what we had to choose.
defaults: [default, _self_]

hparams:
  name: paper
  width: ${tuned:20}
  latent: ${tuned:5}
  depth: 2
  exponential_clock: true
  front_clock: false
  interpolate: false
  steps: null
  epochs: ${tuned:10000}
  batch_size: ${tuned:204}
  times_per_trajectory: null
  optimizer: rmsprop
  learning_rate: ${tuned:1e-4}
  weight_decay: 0
  schedule: constant
  warmup_steps: 0
  loss: published
  validations: 1000
  validation_trajectories: null
  corner_share: 0
  rounds: 0
  skip_times: ${tuned:0}

data:
  folds: null
  sampling: ${tuned:random}
  own_times: false

scaling:
  inputs: linear
  standardise: false

symmetry:
  shift: none
  mirror: false
  sign: false

# @package _global_
# A preset that trains for a few seconds. It shows that everything runs, but its surrogate is not accurate.
defaults: [default, _self_]

hparams:
  name: smoke
  width: 16
  latent: 8
  layers: 2
  front_marks: 32
  front_width: 16
  front_time_width: 16
  interpolate: false
  steps: ${tuned:300}
  batch_size: 64
  momentum: 0.95
  schedule: linear
  validations: 3
  rounds: 0
  fold_share: 0.3

data:
  train: 64
  val: 16
  test: 16
  calibration: 20
  folds: 3
  audit: 2

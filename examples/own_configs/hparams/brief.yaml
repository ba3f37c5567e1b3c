# @package _global_
defaults: [smoke, _self_]

hparams:
  name: brief
  steps: 1000
  validations: 20

# @package _global_
# The most accurate preset, which trains for up to half an hour on a CPU.
defaults: [default, _self_]

hparams:
  name: best
  depth: ${tuned:3}
  steps: ${tuned:60000}
  learning_rate: ${tuned:5e-3}  # A longer run does better at a lower rate.

# @package _global_
# Up to half an hour on a CPU.
defaults: [default, _self_]

hparams:
  name: best
  steps: ${tuned:60000}

trainer:
  compile: ${tuned:true}

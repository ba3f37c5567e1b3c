defaults: [default, _self_]

wandb: true
tensorboard: false

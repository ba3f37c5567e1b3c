defaults: [default, _self_]

wandb: false
tensorboard: false

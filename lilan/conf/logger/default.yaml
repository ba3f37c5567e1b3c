wandb: true
tensorboard: true
project: lilan
group: null

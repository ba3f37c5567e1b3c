wandb: true
tensorboard: true
project: ${oc.env:WANDB_PROJECT,lilan}
group: null

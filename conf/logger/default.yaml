wandb: true
tensorboard: true
report: true
project: ${oc.env:WANDB_PROJECT,lilan}
group: null

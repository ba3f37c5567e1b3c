# wandb sweep scripts/wandb_sweep.yaml, then wandb agent SWEEP_ID in the project's folder.
program: train.py
method: bayes
metric: {name: val/relative_error, goal: minimize}
parameters:
  problem: {value: cr}
  hparams.learning_rate: {distribution: log_uniform_values, min: 0.001, max: 0.02}
  hparams.width: {values: [24, 32, 48, 64]}
  hparams.latent: {values: [8, 16, 32]}
  hparams.norm_weight: {distribution: log_uniform_values, min: 0.5, max: 10}
command:
  - ${env}
  - ${interpreter}
  - ${program}
  - ${args_no_hyphens}

# docs/configuration.md explains every key.
defaults:
  - _self_
  - problem: robertson
  - variant: auto
  - baseline: none
  - hparams: default
  - trainer: default
  - task: trajectory
  - logger: default
  - callbacks: none
  - sweep: grid
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
run_dir: null
data_dir: data
resume: false
overwrite: false
test: true
select: auto  # Whether to fit several models and keep the best. docs/models.md has the rules.

hydra:
  run:
    dir: ""  # When this is empty, lilan names the run's folder itself.
  sweep:
    dir: ""
    subdir: ""
  output_subdir: null
  job:
    name: lilan
    chdir: false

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

hydra:
  run:
    dir: ""  # empty: lilan names the folder
  sweep:
    dir: ""
    subdir: ""
  output_subdir: null
  job:
    name: lilan
    chdir: false

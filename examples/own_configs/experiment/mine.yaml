# @package _global_
defaults:
  - override /problem: decay
  - override /hparams: brief
  - override /callbacks: early_stopping

trainer:
  gradient_clip_val: 1.0

logger:
  table:
    _target_: lightning.pytorch.loggers.CSVLogger

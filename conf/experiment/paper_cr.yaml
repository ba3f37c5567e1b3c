# @package _global_
# Train on lithium's charge states with the paper's published settings.
defaults:
  - override /problem: cr
  - override /hparams: paper

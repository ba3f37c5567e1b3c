# @package _global_
# The paper's charge states, as published.
defaults:
  - override /problem: cr
  - override /hparams: paper

# @package _global_
# The stepper of examples/flame.py.
defaults:
  - override /problem: hydrogen
  - override /task: step

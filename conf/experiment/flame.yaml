# @package _global_
# Train the hydrogen stepper that examples/flame.py uses.
defaults:
  - override /problem: hydrogen
  - override /task: step

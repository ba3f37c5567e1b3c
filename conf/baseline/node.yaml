name: node
network: node
width: ${tuned:null}
depth: 3
solver: implicit_euler
solver_steps: ${tuned:32}
tolerance: 1e-5

# A step integrates whole trajectories, so it costs far more than LiLaN's, and more times cost almost nothing.
tuned:
  smoke:
    hparams: {steps: 30, times_per_trajectory: 16}
  default:
    hparams: {steps: 1500, momentum: 0.95, schedule: linear, batch_size: 32, times_per_trajectory: 32, learning_rate: 1e-2}
  best:
    hparams: {steps: 10000, batch_size: 32, times_per_trajectory: 32}
  paper:
    baseline: {solver_steps: null}

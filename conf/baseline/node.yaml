# A neural ODE: a perceptron of the state and the inputs is the right-hand side.
name: node
network: node
width: ${tuned:null}
depth: 3
solver: implicit_euler
solver_steps: ${tuned:32}
tolerance: 1e-5

# A training step integrates whole trajectories. It therefore costs far more than one of LiLaN's, but scoring more
# times of each trajectory adds almost nothing. So these presets take fewer steps, with more times in each.
tuned:
  smoke:
    hparams: {steps: 30, times_per_trajectory: 16}
  default:
    hparams: {steps: 1500, momentum: 0.95, schedule: linear, batch_size: 32, times_per_trajectory: 32, learning_rate: 1e-2}
  best:
    hparams: {steps: 10000, batch_size: 32, times_per_trajectory: 32}
  paper:
    baseline: {solver_steps: null}

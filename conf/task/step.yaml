# @package _global_
# Train a stepper, which maps a state and a time step to the next state.
# With this task, data.train, data.val, data.test and data.calibration count single steps, not trajectories.
task:
  name: step
  tuned:
    smoke:
      step: {trajectories: 20, flames: 0, test_runs: 3, test_steps: 200}
      hparams: {width: 16, latent: 8, steps: 300, batch_size: 256, rounds: 1}
      data: {train: 4000, val: 1000, test: 500, calibration: 1000}
    best:
      hparams: {steps: 60000}

step:
  dt: ${tuned:null}
  states: null
  start: null
  rates: true
  substeps: ${tuned:3}
  trajectories: ${tuned:96}
  flames: ${tuned:12}
  flame_T: [300, 500]
  test_runs: ${tuned:32}
  test_steps: ${tuned:5000}

hparams:
  width: ${tuned:64}
  latent: ${tuned:32}
  depth: ${tuned:2}
  steps: ${tuned:20000}
  epochs: null
  batch_size: ${tuned:1024}
  learning_rate: ${tuned:1e-2}
  rounds: ${tuned:2}

data:
  train: ${tuned:200000}
  val: ${tuned:12000}
  test: ${tuned:8000}
  calibration: ${tuned:12000}

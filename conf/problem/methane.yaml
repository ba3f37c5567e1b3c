# The ignition of methane in air. A key that is null keeps its value from data_gen/problems/methane.py.
name: methane
T: ${tuned:null}
p: ${tuned:null}
phi: ${tuned:null}
end: null
reactor: null
delay: null
uncertain: null

tuned:
  any:
    hparams: {width: 64, latent: 32, depth: 3, front_width: 48, batch_size: 256, times_per_trajectory: 4}
    data: {train: 512, val: 64, test: 128, calibration: 128}
  default:
    hparams: {steps: 24000, spread_weight: 6}
  step:
    problem: {T: [1300, 1900], p: [91192.5, 111457.5], phi: [0.6, 1.45]}
    step: {test_steps: 3000}
    hparams: {width: 22, latent: 20, learning_rate: 2e-2}

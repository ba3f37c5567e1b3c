# The ignition of hydrogen in air. A key that is null keeps its value from data_gen/problems/hydrogen.py.
name: hydrogen
T: ${tuned:null}
p: ${tuned:null}
phi: ${tuned:null}
end: null
reactor: null
delay: null
uncertain: null

tuned:
  any:
    hparams: {width: 48, latent: 24, depth: 3, front_width: 48, batch_size: 256, times_per_trajectory: 4, rounds: 2}
    data: {train: 2048}
  default:
    hparams: {steps: 24000}
  step:
    problem: {T: [950, 1500], p: [91192.5, 111457.5], phi: [0.5, 2]}
    hparams: {width: 18, latent: 12, learning_rate: 2e-2}

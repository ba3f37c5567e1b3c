# null keeps a range of data_gen/problems/methane.py.
name: methane
T: ${tuned:null}
p: ${tuned:null}
phi: ${tuned:null}
end: null

tuned:
  step:
    problem: {T: [1300, 1900], p: [91192.5, 111457.5], phi: [0.6, 1.45]}
    step: {test_steps: 3000}
    hparams: {width: 22, latent: 20, learning_rate: 2e-2}

# null keeps a range of data_gen/problems/hydrogen.py.
name: hydrogen
T: ${tuned:null}
p: ${tuned:null}
phi: ${tuned:null}
end: null

tuned:
  step:
    problem: {T: [950, 1500], p: [91192.5, 111457.5], phi: [0.5, 2]}
    hparams: {width: 18, latent: 12, learning_rate: 2e-2}

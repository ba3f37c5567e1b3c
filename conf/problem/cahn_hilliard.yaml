name: cahn_hilliard

tuned:
  any:
    hparams: {width: 40, latent: 16, depth: 4, exponential_clock: true, batch_size: 256, times_per_trajectory: 1, momentum: 0.95}
    scaling: {time: sqrt}
    symmetry: {shift: phase}
    data: {train: 900, val: 100, test: 200}
  default:
    hparams: {steps: 11000, learning_rate: 1.5e-2}
  default/node:
    hparams: {learning_rate: 3e-2}
  best:
    hparams: {width: 64, latent: 24, steps: 42000, batch_size: 384, learning_rate: 8e-3, momentum: 0.98}
  paper:
    hparams: {width: 201, latent: 201, batch_size: 900, epochs: 20000}
    scaling: {time: linear}
  paper/sulzer_buck_1: {baseline: {width: 390, latent: 34}}
  paper/sulzer_buck_2: {baseline: {width: 250, latent: 201}}
  paper/deeponet: {baseline: {width: 8, latent: 8, depth: 1}}
  paper/node: {baseline: {width: 338}}

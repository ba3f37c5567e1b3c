name: allen_cahn

tuned:
  any:
    hparams: {width: 28, latent: 12, depth: 3, exponential_clock: true, batch_size: 1024, times_per_trajectory: 1}
    symmetry: {patch: 34}
    data: {train: 900, val: 100, test: 200}
  default:
    hparams: {steps: 10000, learning_rate: 2e-2}
  default/node:
    hparams: {learning_rate: 3e-2}
  best:
    hparams: {width: 56, latent: 24, steps: 28000, learning_rate: 1e-2}
    symmetry: {patch: 4}
    data: {train: 4000}
  paper:
    hparams: {width: 201, latent: 201, batch_size: 900, epochs: 20000}
    scaling: {time: linear}
  paper/sulzer_buck_1: {baseline: {width: 390, latent: 34}}
  paper/sulzer_buck_2: {baseline: {width: 250, latent: 201}}
  paper/deeponet: {baseline: {width: 8, latent: 8, depth: 1}}
  paper/node: {baseline: {width: 338}}

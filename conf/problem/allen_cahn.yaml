name: allen_cahn

tuned:
  any:
    hparams: {width: 32, latent: 12, exponential_clock: true}
    symmetry: {patch: 40}
    data: {train: 900, val: 100, test: 200}
  default:
    hparams: {steps: 16000}
  default/node:
    hparams: {learning_rate: 3e-2}
  best:
    hparams: {width: 48, latent: 24, steps: 20000, learning_rate: 1e-2}
    symmetry: {patch: 4}
  paper:
    hparams: {width: 201, latent: 201, batch_size: 900, epochs: 20000}
    scaling: {time: linear}
  paper/sulzer_buck_1: {baseline: {width: 390, latent: 34}}
  paper/sulzer_buck_2: {baseline: {width: 250, latent: 201}}
  paper/deeponet: {baseline: {width: 8, latent: 8, depth: 1}}
  paper/node: {baseline: {width: 338}}

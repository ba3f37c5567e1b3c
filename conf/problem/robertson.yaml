name: robertson

tuned:
  any:
    hparams:
      {width: 22, latent: 6, spread_weight: 0, norm_weight: 7, batch_size: 1024, times_per_trajectory: 4,
       momentum: 0.99, corner_share: 0.1}
    data: {train: 2048, val: 256, test: 512}
    scaling: {states: log}
  default:
    hparams: {steps: 10000}
  default/node:
    hparams: {learning_rate: 3e-2}
  step:
    step: {dt: [1e-3, 1]}
    hparams: {width: 32, latent: 16}
  best:
    hparams: {width: 48, latent: 16, steps: 30000, learning_rate: 4e-3, norm_weight: 40}
  paper:
    variant: {name: independent}
    hparams: {width: 20, latent: 5, learning_rate: 1e-5, batch_size: 204, skip_times: 2}
    data: {sampling: grid, train: 4096, val: 512, test: 1000}
  paper/sulzer_buck_1: {baseline: {width: 49, latent: 3}}
  paper/sulzer_buck_2: {baseline: {width: 33, latent: 15}}
  paper/deeponet: {baseline: {width: 20, latent: 5}}
  paper/node: {baseline: {width: 39}}

name: cr

tuned:
  any:
    hparams: {width: 28, latent: 8, depth: 4, spread_weight: 0, norm_weight: 5, times_per_trajectory: 4, momentum: 0.99}
    scaling: {states: log}
    data: {own_times: false}  # Every trajectory keeps the paper's 400 times.
  default:
    hparams: {steps: 11000, batch_size: 384, learning_rate: 2e-2}
  default/independent:
    hparams: {width: 22, depth: 3, steps: 15000, times_per_trajectory: 2, norm_weight: 3}
  default/sulzer_buck_1: &deeper {baseline: {depth: 5}}
  default/sulzer_buck_2: *deeper
  default/deeponet: *deeper
  default/direct: *deeper
  best:
    hparams: {width: 64, latent: 24, steps: 36000, learning_rate: 8e-3, norm_weight: 40}
  paper:
    variant: {name: independent}
    hparams: {width: 20, latent: 5, batch_size: 781}
    data: {sampling: grid, train: 15625, val: 1000, test: 4096}
  paper/sulzer_buck_1: {baseline: {width: 55, latent: 4}}
  paper/sulzer_buck_2: {baseline: {width: 36, latent: 20}}
  paper/deeponet: {baseline: {width: 20, latent: 5}}
  paper/node: {baseline: {width: 45}}

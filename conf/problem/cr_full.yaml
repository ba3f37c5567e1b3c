name: cr_full

tuned:
  any:
    hparams: {width: 40, latent: 16, depth: 3, spread_weight: 0, norm_weight: 2, momentum: 0.99}
    scaling: {states: log}
    data: {own_times: false}  # Every trajectory keeps the paper's 400 times.
  default:
    hparams: {steps: 15000, learning_rate: 1.5e-2}
  default/independent: &for_each_level
    hparams: {width: 16, latent: 6, depth: 2, steps: 5000, batch_size: 64, times_per_trajectory: 4, norm_weight: 0.7, learning_rate: 2e-2}
  default/common_encoder: *for_each_level
  default/common_decoder: *for_each_level
  default/sulzer_buck_1: &deeper {baseline: {depth: 4}}
  default/direct: *deeper
  default/deeponet:
    hparams: {steps: 3000}
  best:
    hparams: {width: 80, latent: 24, depth: 4, steps: 36000, learning_rate: 8e-3, norm_weight: 30}
  paper:
    variant: {name: independent}
    hparams: {width: 40, latent: 20, batch_size: 204}
    data: {sampling: grid, train: 4096, val: 512, test: 2500}
  paper/sulzer_buck_1: {baseline: {width: 645, latent: 16}}
  paper/sulzer_buck_2: {baseline: {width: 67, latent: 1880}}
  paper/deeponet: {baseline: {width: 42, latent: 20}}

name: cr

tuned:
  any:
    hparams: {width: 32, latent: 8, depth: 3, spread_weight: 0, norm_weight: 2}
    scaling: {states: log}
    data: {own_times: false}  # the paper's 400 times
  default:
    hparams: {steps: 20000}
  default/independent:
    hparams: {width: 24, steps: 14000}
  default/sulzer_buck_1: &deeper {baseline: {depth: 4}}
  default/sulzer_buck_2: *deeper
  default/deeponet: *deeper
  default/direct: *deeper
  best:
    hparams: {width: 64, latent: 32, steps: 45000, norm_weight: 10}
  paper:
    variant: {name: independent}
    hparams: {width: 20, latent: 5, batch_size: 781}
    data: {sampling: grid, train: 15625, val: 1000, test: 4096}
  paper/sulzer_buck_1: {baseline: {width: 55, latent: 4}}
  paper/sulzer_buck_2: {baseline: {width: 36, latent: 20}}
  paper/deeponet: {baseline: {width: 20, latent: 5}}
  paper/node: {baseline: {width: 45}}

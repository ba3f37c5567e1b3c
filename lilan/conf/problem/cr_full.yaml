name: cr_full

tuned:
  any:
    hparams: {width: 64, latent: 32, spread_weight: 0}
    data: {train: 1024}
    scaling: {states: log}
  paper:
    variant: {name: independent}
    hparams: {width: 40, latent: 20, batch_size: 204}
    data: {sampling: grid, train: 4096, val: 512, test: 2500}
  paper/sulzer_buck_1: {baseline: {width: 645, latent: 16}}
  paper/sulzer_buck_2: {baseline: {width: 67, latent: 1880}}
  paper/deeponet: {baseline: {width: 42, latent: 20}}

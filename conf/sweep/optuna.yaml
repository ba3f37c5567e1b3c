# An Optuna search for the lowest validation error. A key that the command line sets is left out of the search space.
name: optuna
trials: 20
storage: null  # An Optuna storage URL. By default, the trials go into a SQLite file in the sweep's folder.
space:
  hparams.learning_rate: tag(log, interval(1e-3, 2e-2))
  hparams.width: choice(24, 32, 48, 64, 96)
  hparams.latent: choice(8, 16, 32)
  hparams.batch_size: choice(128, 256, 512)
  hparams.norm_weight: tag(log, interval(0.5, 10))

early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: val/loss
  patience: 5  # The run stops after this many validations without an improvement.
  min_delta: 0.0

"""What a run sends to W&B, TensorBoard and Lightning's loggers."""

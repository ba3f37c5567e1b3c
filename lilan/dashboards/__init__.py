"""The dashboards to which a run reports: W&B, TensorBoard and Lightning's loggers."""

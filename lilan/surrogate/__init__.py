"""The saved model: its file, its valid range, and prediction. Only `torch_backend` imports torch."""

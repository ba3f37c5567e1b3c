"""A saved model in use: prediction, steps, the valid range and the fallback. Only `torch_backend` imports torch."""

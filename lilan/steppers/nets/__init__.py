"""A stepper's torch modules: its rates, its first estimate, and the model around its network."""

"""The file of a surrogate or a stepper, which training writes and prediction, export and evaluation read."""

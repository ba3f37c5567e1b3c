"""The file of a surrogate, which training writes and prediction, export and evaluation read."""

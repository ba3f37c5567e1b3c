"""Gaussian process regression, which serves as a model, as a teacher and as a tool of the transforms."""

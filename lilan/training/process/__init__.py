"""Fitting a Gaussian process, which is a baseline and a teacher. It takes no steps, and so no Trainer."""

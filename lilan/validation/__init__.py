"""Held-out and cross-validated predictions, and the error estimate and test scores that follow from them."""

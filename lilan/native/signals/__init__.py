"""A surrogate of signals as C, and calling it."""

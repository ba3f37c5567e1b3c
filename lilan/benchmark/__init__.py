"""A surrogate against solvers at equal error. docs/benchmark.md states the method."""

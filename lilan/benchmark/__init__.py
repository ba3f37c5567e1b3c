"""The benchmark of a surrogate against reference solvers at equal error. docs/benchmark.md states the method."""

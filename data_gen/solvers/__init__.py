"""Time integrators: the generated Rosenbrock solver, SciPy's stiff solvers, and ETDRK4 for periodic PDEs."""

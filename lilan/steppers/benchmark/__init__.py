"""A stepper timed against solvers."""

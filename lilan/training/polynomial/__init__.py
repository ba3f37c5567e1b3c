"""The fit of a polynomial chaos expansion to trajectories."""

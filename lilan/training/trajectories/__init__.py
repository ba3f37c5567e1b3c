"""Learning whole trajectories."""

"""The C kernel of a surrogate of trajectories."""

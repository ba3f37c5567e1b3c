"""The C kernel of a surrogate of whole trajectories."""

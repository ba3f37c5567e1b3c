"""The batches, the design and the loss of training on whole trajectories."""

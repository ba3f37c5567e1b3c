"""The batches, the design and the loss of training under signals."""

"""The training of a network under Lightning, and the fit of a Gaussian process."""

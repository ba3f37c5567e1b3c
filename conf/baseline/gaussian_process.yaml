# Gaussian process regression in place of a network. It is fitted directly, and takes no training steps.
name: gaussian_process
network: gaussian_process

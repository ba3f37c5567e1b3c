# PCA over times and states, with a sparse polynomial of the inputs. It is fitted directly, and takes no training steps.
name: polynomial
network: polynomial

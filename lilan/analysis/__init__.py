"""Global sensitivity analysis and Bayesian inference, with a surrogate or a solver as the forward model."""

"""The export of a surrogate or a solver as a Functional Mock-up Unit (FMU) for co-simulation, in FMI 2.0 or 3.0."""

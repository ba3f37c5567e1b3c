"""A 94-level collisional-radiative model of lithium, in eV, cm and s. docs/lithium.md says what is validated.

The functions that kinetics.py reaches are hashed, with their docstrings, into the cache key of lithium's data sets.
"""

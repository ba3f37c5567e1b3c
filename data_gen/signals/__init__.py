"""Signals, which are conditions that change in time: their random histories, and solutions under them."""

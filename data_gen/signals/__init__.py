"""Conditions that change in time: drawing their histories, solving an equation under them, and their data set."""

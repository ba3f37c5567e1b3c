"""Prediction under signals, for whole histories or step by step."""

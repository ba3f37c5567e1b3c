"""Predicting under signals: whole histories, or step by step."""

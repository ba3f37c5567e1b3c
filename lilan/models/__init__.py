"""The candidate models. Each implements the interface in `estimator.py`."""

"""Data set in, trained weights out."""

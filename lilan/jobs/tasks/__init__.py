"""The stages of a job between its data set and its saved file, for surrogates and for steppers."""

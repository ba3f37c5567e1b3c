"""Using a saved surrogate or the solver: prediction, range checks, and the fallback from the one to the other."""

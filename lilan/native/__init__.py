"""Generate, compile and cache a surrogate's C. `predict` and `lilan export` use the same generator."""

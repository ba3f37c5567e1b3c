"""The C kernel of a surrogate under signals."""

"""Data sets: their file, and how they are sampled, generated, audited and cached."""

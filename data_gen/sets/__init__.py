"""Data sets: their file, the interface of their sources, and the source that solves an equation."""

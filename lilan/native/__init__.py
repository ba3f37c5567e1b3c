"""C generation, compiling and the cache. `predict` and `lilan export` share one generator."""

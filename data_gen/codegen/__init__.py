"""From Python to C: the expression graph, the tracer, the vector library and the compiler."""

"""Code generation from Python to C: the expression graph, the tracer, the SIMD library and the compiler."""

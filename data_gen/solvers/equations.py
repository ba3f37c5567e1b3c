"""An ODEProblem's equation in C, for the Rosenbrock method."""

from data_gen.problems.ode import ODEProblem

MAX_STATES = 400


def equation_source(problem: ODEProblem) -> str:
    """The equation in C. This raises whatever the user's function raises on symbols."""
    from data_gen.solvers.tracing import traced_source  # SymPy is slow to import

    if len(problem.state_names) > MAX_STATES:
        raise ValueError(f"it has more than {MAX_STATES} states")
    return problem.c_source() or traced_source(problem)

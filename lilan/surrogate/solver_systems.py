"""The ways to name the problem from which a `Solver` is built."""

import os
from pathlib import Path
from typing import Any

from data_gen.base.errors import InputError
from data_gen.problems import builtin_problem, load_problem
from data_gen.problems.base import Problem


def system_of(given: Any, reactor: str | None = None) -> Problem:
    """Return the problem for a problem object, a built-in name, FILE.py:NAME or a mechanism's file."""
    if isinstance(given, Problem) and reactor is None:
        return given
    from data_gen.problems.mechanism import AnyMixture, Mechanism  # It is slow to import, and ODEs do not need it.

    if isinstance(given, Problem):
        problem = given
    elif not isinstance(given, str | os.PathLike):
        raise InputError(
            f"Solver got a {type(given).__name__}. Give a Mechanism, a mechanism's file, an ODEProblem or a "
            "built-in name."
        )
    elif os.fspath(given).endswith(".py") or ".py:" in os.fspath(given):
        problem = load_problem(os.fspath(given))
    elif isinstance(given, str) and given.isidentifier() and not Path(given).is_file():
        builtin = builtin_problem(given)
        if builtin is None:
            raise InputError(
                f"there is no built-in problem or file called '{given}'. Give a name such as robertson, pollu, cr, "
                "hydrogen or methane, or a mechanism's file."
            )
        problem = builtin
    else:
        problem = AnyMixture(given)
    if reactor is None:
        return problem
    if not isinstance(problem, Mechanism):
        raise InputError(f"reactor={reactor!r} is for a gas, and {problem.name} is none. Leave it out.")
    return problem.within(reactor=reactor)

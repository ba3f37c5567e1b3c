"""The built-in problems, one module each, and problems from a user's file."""

import importlib
from pathlib import Path

from data_gen.base.user_files import defined_in
from data_gen.problems.base import Problem


def builtin_problem(name: str) -> Problem | None:
    """Return the `problem` of the module `name` in this package, or None if there is none."""
    if name not in {file.stem for file in Path(__file__).parent.glob("[a-z]*.py")}:
        return None
    problem = getattr(importlib.import_module(f"{__name__}.{name}"), "problem", None)
    if problem:
        problem.is_fixed = True
        problem.solved_problem.is_fixed = True
    return problem


def load_problem(source: str) -> Problem:
    return defined_in(source, "problem", "problem", lambda value: isinstance(value, Problem))

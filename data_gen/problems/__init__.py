"""The built-in problems, one module each, and problems from a user's file."""

import importlib
import runpy
import sys
from pathlib import Path

from data_gen.errors import InputError, listing, user_code
from data_gen.problems.base import Problem


def builtin_problem(name: str) -> Problem | None:
    """The `problem` of the module `name` in this package, if there is one."""
    if name not in {file.stem for file in Path(__file__).parent.glob("[a-z]*.py")}:
        return None
    problem = getattr(importlib.import_module(f"{__name__}.{name}"), "problem", None)
    if problem:
        problem.is_fixed = getattr(problem, "parent", problem).is_fixed = True
    return problem


def load_problem(source: str) -> Problem:
    """The problem that `FILE.py:NAME` names. This runs the file, and lets it import its neighbours."""
    file, _, name = source.rpartition(":") if ":" in source else (source, "", "problem")
    path = Path(file).expanduser()
    if not path.is_file():
        raise InputError(f"there is no file {file}. Name a problem as FILE.py:NAME.")
    sys.path.append(str(path.resolve().parent))
    with user_code(f"in {file}"):
        namespace = runpy.run_path(str(path), run_name="lilan_user_problem")
    problems = {key: value for key, value in namespace.items() if isinstance(value, Problem)}
    if name not in problems:
        raise InputError(
            f"{file} has no problem called '{name}' (found: {listing(problems) or 'none'}). Name one as FILE.py:NAME."
        )
    return problems[name]

"""Answering rows that are out of range with the real solver."""

from typing import Any

import numpy as np

from data_gen.errors import InputError
from data_gen.problems import builtin_problem
from data_gen.problems.base import Problem
from data_gen.problems.mechanism import Mechanism
from lilan.saved.file import Metadata, StepMetadata


def problem_of(metadata: Metadata | StepMetadata, given: Any, remedy: str) -> Problem:
    """The problem that the caller gave, or else the built-in one that the surrogate was trained on."""
    problem = builtin_problem(str(metadata.origin.get("builtin_problem"))) if given is None else given
    if not isinstance(problem, Problem):
        raise InputError(f"the solver needs the surrogate's equation, which is not built in. {remedy}")
    if isinstance(metadata, StepMetadata) and metadata.scaling.law.gas:
        fits = isinstance(problem, Mechanism) and problem.state_names[1:] == metadata.state_names[2:]
    else:
        fits = (problem.input_names, len(problem.state_names)) == (metadata.input_names, len(metadata.state_names))
    if not fits:
        raise InputError(f"the problem '{problem.name}' has other inputs or states than the surrogate. {remedy}")
    if given is None and isinstance(problem, Mechanism):
        conditions = metadata.origin.get("conditions", {})
        return problem.within(**{key: conditions.get(key) for key in ("T", "p", "phi")})
    return problem


def solve_rows(problem: Problem, inputs: np.ndarray, times: np.ndarray, rows: np.ndarray, states: np.ndarray) -> None:
    for row in rows:
        distinct, order = np.unique(times[row] if times.ndim == 2 else times, return_inverse=True)
        if distinct[0] < problem.start:
            raise InputError(f"time = {distinct[0]:g} is before the initial state at {problem.start:g}. Leave it out.")
        states[row] = problem.solve(np.asarray(inputs[row : row + 1], float), distinct.astype(float))[0, order]

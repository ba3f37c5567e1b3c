"""Answering the rows that a surrogate is unsure of with the real solver."""

from dataclasses import replace
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, SolveError
from data_gen.problems import builtin_problem
from data_gen.problems.base import Problem, Summed
from data_gen.problems.cell_problem import CellProblem
from data_gen.problems.mechanism import Mechanism
from lilan.saved.file import Metadata, StepMetadata
from lilan.surrogate.solver_trajectories import solve_trajectories

RTOL_SHARE = 1e-3  # of the tolerance. A front turns a small error in time into a large one in the states
LOOSEST_RTOL = 1e-4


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


def solve_rows(
    problem: Problem, inputs: np.ndarray, times: np.ndarray, tolerance: float, threads: int | None
) -> np.ndarray:
    """At an rtol that fits the tolerance, but never a tighter one than the training data's."""
    equation, control = problem.parent if isinstance(problem, Summed) else problem, None
    if isinstance(equation, CellProblem):
        rtol = min(RTOL_SHARE * tolerance, LOOSEST_RTOL)
        if rtol > equation.compiled_control.rtol:
            control = replace(equation.compiled_control, rtol=rtol)
    states = np.empty((len(inputs), times.shape[-1], len(problem.state_names)))
    unsolved = solve_trajectories(problem, inputs, times, control, states, threads)
    if len(unsolved):
        row = inputs[unsolved[0]]
        raise SolveError(
            f"the solve of {problem.name} {problem.describe(row)} failed. Check those inputs and their times."
        )
    return states

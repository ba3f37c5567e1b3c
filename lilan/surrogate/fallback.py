"""The fallback to the solver, for the rows on which a surrogate is out of range or too inaccurate."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, SolveError
from data_gen.problems import builtin_problem
from data_gen.problems.base import Problem
from data_gen.problems.cell_problem import CellProblem
from data_gen.problems.mechanism import Mechanism
from data_gen.simulators.simulator import Simulator
from data_gen.solvers.control import Control
from lilan.saved.file import BaseMetadata, Metadata
from lilan.surrogate.calls import Arrays
from lilan.surrogate.signals.arguments import History
from lilan.surrogate.solver_trajectories import solve_arrays

# The solver's rtol is this fraction of the caller's tolerance, because a front turns a small error in time into a large
# one in the states.
RTOL_FRACTION = 1e-3
MAX_RTOL = 1e-4  # However loose the tolerance is, the solver's answers should be clearly better than a surrogate's.


def problem_of(metadata: Metadata, given: Any, remedy: str, run_dir: Path | None = None) -> Problem:
    """Return the given or built-in problem, after checking that it has the surrogate's inputs and states.

    A simulator is returned with a `source`, so its runs go through the store of the training run in `run_dir`.
    """
    problem = given_or_builtin(metadata, given, remedy)
    if isinstance(problem, Simulator):
        problem = problem.giving(metadata.outputs)
    found = (problem.constant_names, list(problem.signals), len(problem.state_names), problem.choices)
    if found != (metadata.input_names, metadata.signal_names, len(metadata.predicted_names), metadata.choices):
        raise other_problem(problem, remedy)
    if problem.is_steady != metadata.is_steady:
        raise other_problem(problem, remedy)
    if isinstance(problem, Simulator) and problem.source is None:
        from lilan.surrogate.stored_runs import source_for  # It imports HDF5, which an equation's solver does not need.

        problem.is_noisy |= bool(metadata.origin.get("data", {}).get("noise", {}).get("noisy"))
        return problem.through(source_for(metadata, problem, run_dir))
    return problem


def given_or_builtin(metadata: BaseMetadata, given: Any, remedy: str) -> Problem:
    """Return the problem that the caller gave, or else the built-in one on which the network was trained."""
    problem = builtin_problem(str(metadata.origin.get("builtin_problem"))) if given is None else given
    if not isinstance(problem, Problem):
        raise InputError(f"the solver needs the surrogate's equation, which is not built in. {remedy}")
    return as_trained(problem, metadata) if given is None and isinstance(problem, Mechanism) else problem


def other_problem(problem: Problem, remedy: str) -> InputError:
    return InputError(f"the problem '{problem.name}' has other inputs or states than the surrogate. {remedy}")


def as_trained(mechanism: Mechanism, metadata: BaseMetadata) -> Mechanism:
    """Return the mechanism with the conditions, the reactor and the uncertain rates of the training run."""
    conditions, choice = metadata.origin.get("conditions", {}), metadata.origin.get("settings", {}).get("problem", {})
    ranges = {key: conditions.get(key) for key in ("T", "p", "phi")}
    factors = {name: high for name, (_, high) in conditions.items() if re.fullmatch(r"k\d+", name)}
    given = {key: choice.get(key) for key in ("end", "reactor", "delay")}
    return mechanism.within(uncertain=factors, **given, **ranges)


def solve_rows(problem: Problem, arrays: Arrays, rows: np.ndarray, tolerance: float, threads: int | None) -> np.ndarray:
    """Solve some rows of a call. A solver's failure is an error, but a simulator's gives NaN and a warning."""
    inputs, times, *_ = arrays
    if isinstance(arrays, History):
        arrays = arrays.rows(rows)
    else:
        arrays = inputs[rows], times[rows] if times.ndim == 2 else times
    states = np.empty((len(rows), times.shape[-1], len(problem.state_names)))
    failures = list(solve_arrays(problem, arrays, _control_within(problem, tolerance), states, threads).values())
    if failures and not isinstance(problem, Simulator):
        raise SolveError(failures[0])
    if failures:  # The other runs were costly, so they are not thrown away.
        warnings.warn(f"{len(failures)} runs failed, and are NaN. For one, {failures[0]}", RuntimeWarning, stacklevel=4)
    if isinstance(problem, Simulator) and problem.is_noisy:
        message = f"{problem.name} is random, so the {len(rows)} rows that it answered are single runs, and not means."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    return states


def _control_within(problem: Problem, tolerance: float) -> Control | None:
    """Return a step control that fits the tolerance, or None for that of the training data, which is the tightest."""
    equation, rtol = problem.solved_problem, min(RTOL_FRACTION * tolerance, MAX_RTOL)
    if isinstance(equation, CellProblem) and rtol > equation.compiled_control.rtol:
        return replace(equation.compiled_control, rtol=rtol)
    return None

"""Answering the rows that a surrogate is unsure of with the real solver."""

import re
import warnings
from dataclasses import replace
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
from lilan.surrogate.solver_trajectories import solve_trajectories

RTOL_SHARE = 1e-3  # of the tolerance. A front turns a small error in time into a large one in the states
LOOSEST_RTOL = 1e-4


def problem_of(metadata: Metadata, given: Any, remedy: str) -> Problem:
    """As `given_or_builtin`, once it is seen to have the surrogate's inputs and states."""
    problem = given_or_builtin(metadata, given, remedy)
    if isinstance(problem, Simulator):
        problem = problem.giving(metadata.outputs)
    has_its_states = len(problem.state_names) == len(metadata.predicted_names)
    if not (_takes_the_same(problem, metadata) and has_its_states and problem.choices == metadata.choices):
        raise other_problem(problem, remedy)
    return problem


def given_or_builtin(metadata: BaseMetadata, given: Any, remedy: str) -> Problem:
    """The problem that the caller gave, or else the built-in one that the network was trained on."""
    problem = builtin_problem(str(metadata.origin.get("builtin_problem"))) if given is None else given
    if not isinstance(problem, Problem):
        raise InputError(f"the solver needs the surrogate's equation, which is not built in. {remedy}")
    return as_trained(problem, metadata) if given is None and isinstance(problem, Mechanism) else problem


def other_problem(problem: Problem, remedy: str) -> InputError:
    return InputError(f"the problem '{problem.name}' has other inputs or states than the surrogate. {remedy}")


def _takes_the_same(problem: Problem, metadata: Metadata) -> bool:
    return (problem.constant_names, list(problem.signals)) == (metadata.input_names, metadata.signal_names)


def as_trained(mechanism: Mechanism, metadata: BaseMetadata) -> Mechanism:
    """With the conditions, the reactor and the uncertain rates that a run had."""
    conditions, choice = metadata.origin.get("conditions", {}), metadata.origin.get("settings", {}).get("problem", {})
    ranges = {key: conditions.get(key) for key in ("T", "p", "phi")}
    factors = {name: high for name, (_, high) in conditions.items() if re.fullmatch(r"k\d+", name)}
    given = {key: choice.get(key) for key in ("end", "reactor", "delay")}
    return mechanism.within(uncertain=factors, **given, **ranges)


def solve_rows(
    problem: Problem, inputs: np.ndarray, times: np.ndarray, tolerance: float, threads: int | None
) -> np.ndarray:
    states = np.empty((len(inputs), times.shape[-1], len(problem.state_names)))
    report_failures(
        problem, solve_trajectories(problem, inputs, times, control_within(problem, tolerance), states, threads)
    )
    return states


def control_within(problem: Problem, tolerance: float) -> Control | None:
    """An rtol that fits the tolerance, or None for that of the training data, which is the tightest."""
    equation, rtol = problem.solved_problem, min(RTOL_SHARE * tolerance, LOOSEST_RTOL)
    if isinstance(equation, CellProblem) and rtol > equation.compiled_control.rtol:
        return replace(equation.compiled_control, rtol=rtol)
    return None


def report_failures(problem: Problem, by_row: dict[int, str]) -> None:
    failures = list(by_row.values())
    if failures and not isinstance(problem, Simulator):
        raise SolveError(failures[0])
    if failures:  # the other runs were costly, and are not thrown away
        warnings.warn(f"{len(failures)} runs failed, and are NaN. For one, {failures[0]}", RuntimeWarning, stacklevel=5)

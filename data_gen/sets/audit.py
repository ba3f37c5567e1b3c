"""Solving a few stored trajectories again, by another method, before anything learns from them."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, SolveError
from data_gen.problems.base import Problem
from data_gen.sets.dataset import Trajectories

USUAL_QUANTILE, USUAL_ROWS = 0.9, 1024  # a state's usual size is this quantile of its peaks in so many trajectories
OF_USUAL, OF_LARGEST = 1e-8, 1e-40  # shares of its own usual size and of the largest, below which a state is noise


def noise_floors(blocks: Iterable[Trajectories]) -> np.ndarray:
    """For each state, the size below which two solvers need not agree, since it is as good as zero in this data."""
    peaks: list[np.ndarray] = []
    for block in blocks:
        peaks.extend(np.nanmax(np.abs(block.states), axis=1))
        if len(peaks) >= USUAL_ROWS:
            break
    usual = np.quantile(peaks, USUAL_QUANTILE, axis=0)
    return OF_USUAL * usual + OF_LARGEST * usual.max()


def audited_rows(problem: Problem, blocks: Iterable[Trajectories], count: int) -> list[Trajectories]:
    """The one most in doubt, those at the lowest and the highest inputs, and then others, each as a block of one."""
    low, high = problem.corners
    best: dict[int, tuple[float, Trajectories]] = {}
    rng = np.random.default_rng(0)
    for block in blocks:
        place = ((block.inputs[:, : len(low)] - low) / np.where(high > low, high - low, 1)).sum(axis=1)
        tie_breakers = 1e-12 * rng.random((count + 3, len(block)))
        # A row of scores for each trajectory that is wanted. After the first three, chance alone decides.
        most_in_doubt, lowest_inputs, highest_inputs = problem.roughness(block.states), -place, place
        scores = tie_breakers.copy()
        scores[:3] += [most_in_doubt, lowest_inputs, highest_inputs]
        for kind, score in enumerate(scores[:count]):
            if kind not in best or score.max() > best[kind][0]:
                best[kind] = (score.max(), block[np.array([score.argmax()])])
    return [one for _, one in best.values()]


def audit_work(problem: Problem, one: Trajectories, solver: str, floors: np.ndarray) -> Callable[[], dict[str, Any]]:
    return partial(_compare, problem, one, solver, floors)


def _compare(problem: Problem, one: Trajectories, solver: str, floors: np.ndarray) -> dict[str, Any]:
    """At the problem's own times: inside a front, the least shift in time would count as a large difference."""
    given = np.isin(one.times, problem.times)
    try:
        truth, method = problem.solve_again(one.inputs[0], one.times[given], solver)
    except SolveError as error:
        return {"differences": [np.nan], "methods": [str(error)], "states": [0]}
    found = one.states[given]
    worst_state = problem.differences(found, truth, floors).mean(axis=0).argmax()
    return {"differences": [problem.disagreement(found, truth, floors)], "methods": [method], "states": [worst_state]}


def verdict(
    problem: Problem, rows: list[Trajectories], differences: np.ndarray, methods: np.ndarray, states: np.ndarray
) -> dict[str, Any]:
    """What the data set stores. Data on which the two methods disagree is refused."""
    if np.isnan(differences).all():
        return {"trajectories": 0, "method": str(methods[0])}
    worst = int(np.nanargmax(differences))
    if differences[worst] > problem.agreement:
        inputs = rows[worst].inputs[0][: len(problem.bounds) or 4]
        raise InputError(
            f"the data is not accurate: solved again with {methods[worst]}, the trajectory of {problem.name} "
            f"{problem.describe(inputs)} differs by {differences[worst]:.1e}, "
            f"most in {problem.state_names[states[worst]]}, "
            f"and the limit is {problem.agreement:g}. {problem.remedy} data.audit=0 keeps it as it is."
        )
    count = int(np.isfinite(differences).sum())
    return {"trajectories": count, "method": str(methods[worst]), "difference": float(differences[worst])}


def describe_audit(audit: dict[str, Any]) -> str:
    unit = "steps" if "steps" in audit else "trajectories"
    if not audit[unit]:
        return f"Audit: none, since the second method failed ({audit['method']})"
    return f"Audit: {audit[unit]} {unit}, solved again with {audit['method']}, agree to {audit['difference']:.1e}"

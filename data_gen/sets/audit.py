"""Solving a few stored trajectories again, by another method, before anything learns from them."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, SolveError
from data_gen.problems.base import Problem
from data_gen.sets.dataset import Trajectories


def audited_rows(problem: Problem, blocks: Iterable[Trajectories], count: int) -> list[Trajectories]:
    """The one most in doubt, those at the lowest and the highest inputs, and then others, each as a block of one."""
    low, high = problem.corners
    best: dict[int, tuple[float, Trajectories]] = {}
    rng = np.random.default_rng(0)
    for block in blocks:
        place = ((block.inputs[:, : len(low)] - low) / np.where(high > low, high - low, 1)).sum(axis=1)
        tie_breakers = 1e-12 * rng.random((count + 3, len(block)))
        merits = np.zeros(tie_breakers.shape)  # a row for each trajectory that is wanted; chance decides the later ones
        merits[:3] = problem.roughness(block.states), -place, place
        for kind, score in enumerate((merits + tie_breakers)[:count]):
            if kind not in best or score.max() > best[kind][0]:
                best[kind] = (score.max(), block[np.array([score.argmax()])])
    return [one for _, one in best.values()]


def audit_work(problem: Problem, one: Trajectories, solver: str) -> Callable[[], dict[str, Any]]:
    return partial(_compare, problem, one.inputs[0], one.times[one.present], one.states[one.present], solver)


def _compare(
    problem: Problem, inputs: np.ndarray, times: np.ndarray, states: np.ndarray, solver: str
) -> dict[str, Any]:
    """At the problem's own times: inside a front, the least shift in time would count as a large difference."""
    given = np.isin(times, problem.times)
    try:
        truth, method = problem.solve_again(inputs, times[given], solver)
    except SolveError as error:
        return {"differences": [np.nan], "methods": [str(error)]}
    return {"differences": [problem.disagreement(states[given], truth)], "methods": [method]}


def verdict(problem: Problem, rows: list[Trajectories], differences: np.ndarray, methods: np.ndarray) -> dict[str, Any]:
    """What the data set stores. Data on which the two methods disagree is refused."""
    if np.isnan(differences).all():
        return {"trajectories": 0, "method": str(methods[0])}
    worst = int(np.nanargmax(differences))
    if differences[worst] > problem.agreement:
        inputs = rows[worst].inputs[0][: len(problem.bounds) or 4]
        raise InputError(
            f"the data is not accurate: solved again with {methods[worst]}, the trajectory of {problem.name} "
            f"{problem.describe(inputs)} differs by {differences[worst]:.1e}, "
            f"and the limit is {problem.agreement:g}. {problem.remedy} data.audit=0 keeps it as it is."
        )
    count = int(np.isfinite(differences).sum())
    return {"trajectories": count, "method": str(methods[worst]), "difference": float(differences[worst])}


def describe_audit(audit: dict[str, Any]) -> str:
    unit = "steps" if "steps" in audit else "trajectories"
    if not audit[unit]:
        return f"Audit: none, since the second method failed ({audit['method']})"
    return f"Audit: {audit[unit]} {unit}, solved again with {audit['method']}, agree to {audit['difference']:.1e}"

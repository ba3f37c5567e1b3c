"""The audit, which solves a few stored trajectories again by another method before anything learns from them."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, SolveError
from data_gen.problems.base import Problem
from data_gen.sets.dataset import Trajectories
from data_gen.sets.parts import run_now

# A state's usual size is this quantile of its peaks, which ignores outliers, over this many trajectories at least.
USUAL_QUANTILE, USUAL_ROWS = 0.9, 1024
# A state is noise below these fractions of its own usual size and of the largest, where no solver controls its error.
NOISE_OF_USUAL, NOISE_OF_LARGEST = 1e-8, 1e-40
REPRODUCED = 1e-6  # Two solves by one method agree within this relative difference, which allows for other rounding.


def noise_floors(blocks: Iterable[Trajectories]) -> np.ndarray:
    """Return each state's size below which two solvers need not agree, since it is as good as zero in this data."""
    peaks: list[np.ndarray] = []
    for block in blocks:
        peaks.extend(np.nanmax(np.abs(block.states), axis=1))
        if len(peaks) >= USUAL_ROWS:
            break
    usual = np.quantile(peaks, USUAL_QUANTILE, axis=0)
    return NOISE_OF_USUAL * usual + NOISE_OF_LARGEST * usual.max()


def audited_rows(problem: Problem, blocks: Iterable[Trajectories], count: int) -> list[Trajectories]:
    """Choose `count` trajectories: the roughest, those at the lowest and the highest inputs, and then random ones."""
    low, high = problem.corners
    best: dict[int, tuple[float, Trajectories]] = {}
    rng = np.random.default_rng(0)
    for block in blocks:
        place = ((block.inputs[:, : len(low)] - low) / np.where(high > low, high - low, 1)).sum(axis=1)
        # Each wanted trajectory has a row of scores. After the first three, chance alone decides.
        scores = 1e-12 * rng.random((count + 3, len(block)))
        scores[:3] += [problem.roughness(block.states), -place, place]
        for kind, score in enumerate(scores[:count]):
            if kind not in best or score.max() > best[kind][0]:
                best[kind] = (score.max(), block[np.array([score.argmax()])])
    return [one for _, one in best.values()]


def _compare(problem: Problem, one: Trajectories, solver: str, floors: np.ndarray) -> dict[str, Any]:
    """Compare the two methods at the problem's times only, since inside a front a tiny shift in time looks large."""
    given = np.isin(one.times, problem.times)
    try:
        truth, method = problem.solve_again(one.inputs[0], one.times[given], solver)
    except SolveError as error:
        return {"differences": [np.nan], "methods": [str(error)], "states": [0]}
    found = one.states[given]
    worst_state = problem.differences(found, truth, floors).mean(axis=0).argmax()
    return {"differences": [problem.disagreement(found, truth, floors)], "methods": [method], "states": [worst_state]}


def audit_trajectories(
    problem: Problem, rows: list[Trajectories], solver: str, floors: np.ndarray, workers: int
) -> dict[str, Any]:
    """Solve `rows` by a second method, and return the audit's record. Refuse data on which the two disagree."""
    found = run_now([partial(_compare, problem, one, solver, floors) for one in rows], workers)
    differences, methods, states = found["differences"], found["methods"], found["states"]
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

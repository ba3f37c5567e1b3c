"""The reuse of runs from other boxes in a space-filling design, in which each stands in for one of its points.

A design of N runs keeps the N points of its own sequence as targets. A stored run may replace a target near it, and
the remaining targets are run. So the design stays as even as the sequence, in its whole and in each of its folds.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from data_gen.simulators.catalogue import DescribedStore, Description
from data_gen.simulators.simulator import Simulator
from data_gen.simulators.store import RunId

# The assignment takes this many targets and candidates at a time, which bounds its matrix of distances to 32 MB.
BLOCK_TARGETS, BLOCK_CANDIDATES = 1024, 4096
# A requested run replaces a target within the first of these distances, if no other run of the design is within the
# second. Both are in units of the targets' median spacing. The second lets one run of a tight cluster in, and no more.
MAX_SHIFT, MIN_SEPARATION = 1.5, 0.6
FORBIDDEN = 1e9  # This is the cost of a pair that must not be matched. It exceeds any sum of distances in a unit cube.


@dataclass(frozen=True)
class Candidate:
    """A stored run of another box that lies inside the present one. `inputs` is its row in the present problem."""

    origin: DescribedStore
    run: RunId
    inputs: np.ndarray


def candidates_in(problem: Simulator, stores: Sequence[DescribedStore], known: set[str]) -> list[Candidate]:
    """Return the stores' runs that lie inside the problem's box, each once, except those at the `known` points."""
    own, seen, found = {name: problem.bounds[name] for name in problem.constant_names}, set(known), []
    for one in stores:
        for run, point in one.points.items():
            arguments = one.store.arguments(run)
            if point in seen or arguments is None or not one.store.has(run):
                continue
            if isinstance(run, str) and (problem.signals or arguments.replicate or not one.store.has_result(run)):
                continue
            has_times = isinstance(run, int) or np.isin(problem.times, np.asarray(arguments.times)).all()
            if has_times and _is_inside(values := one.description.values(arguments.inputs), own, problem.choices):
                seen.add(point)
                found.append(Candidate(one, run, problem.row_of(values)))
    return found


def assign(
    problem: Simulator, design: np.ndarray, open_numbers: Sequence[int], candidates: Sequence[Candidate]
) -> dict[int, Candidate]:
    """Choose the candidates that replace some of the open points of a design (N, n_in), and return them by number."""
    numbered = [one for one in candidates if isinstance(one.run, int)]
    if problem.signals:  # A run's number decides its history, so it can only keep that number.
        wanted = set(open_numbers)
        fitting = [one for one in numbered if one.run in wanted and _covers(one, problem, design[[int(one.run)]])[0]]
        return {int(one.run): one for one in reversed(fitting)}
    chosen: dict[int, Candidate] = {}
    for first in range(0, len(open_numbers), BLOCK_TARGETS):
        taken = {id(one) for one in chosen.values()}
        left = [one for one in numbered if id(one) not in taken][:BLOCK_CANDIDATES]
        chosen |= _matched(problem, design, open_numbers[first : first + BLOCK_TARGETS], left)
    design = design.copy()
    for number, one in chosen.items():
        design[number] = one.inputs
    still_open = [number for number in open_numbers if number not in chosen]
    return chosen | _thinned(problem, design, still_open, [one for one in candidates if isinstance(one.run, str)])


def _matched(
    problem: Simulator, design: np.ndarray, numbers: Sequence[int], candidates: Sequence[Candidate]
) -> dict[int, Candidate]:
    """Match the runs of other designs to targets, with the least sum of squared distances.

    A run only replaces a target inside the box that it was sampled from. The part of the present box that no earlier
    one covered therefore keeps all of its targets, however many inputs there are.
    """
    from scipy.optimize import linear_sum_assignment  # These are slow to import.
    from scipy.spatial.distance import cdist

    if not candidates:
        return {}
    targets, by_store = design[list(numbers)], {id(one.origin): one for one in candidates}
    covered = {key: _covers(one, problem, targets) for key, one in by_store.items()}
    points = _unit_cube(problem, np.array([one.inputs for one in candidates]))
    costs = cdist(points, _unit_cube(problem, targets), "sqeuclidean")
    costs[~np.array([covered[id(one.origin)] for one in candidates])] = FORBIDDEN
    pairs = zip(*linear_sum_assignment(costs), strict=True)
    return {numbers[column]: candidates[row] for row, column in pairs if costs[row, column] < FORBIDDEN}


def _thinned(
    problem: Simulator, design: np.ndarray, numbers: Sequence[int], candidates: Sequence[Candidate]
) -> dict[int, Candidate]:
    """Let requested runs replace targets where that leaves them apart from all other runs.

    Such runs may be clustered, as those of `infer` are. Two neighbours in different folds would make the
    cross-validated error too small.
    """
    from scipy.spatial import KDTree  # It is slow to import.

    if not candidates or len(design) < 2:
        return {}
    points, chosen = _unit_cube(problem, design), {}
    spacing = float(np.median(KDTree(points).query(points, 2)[0][:, 1]))
    is_open = np.isin(np.arange(len(design)), numbers)
    for one in candidates:
        (point,) = _unit_cube(problem, one.inputs[None])
        distances = np.linalg.norm(points - point, axis=1) / spacing
        number = int(np.where(is_open, distances, np.inf).argmin())
        if is_open[number] and distances[number] <= MAX_SHIFT and np.delete(distances, number).min() >= MIN_SEPARATION:
            chosen[number], points[number], is_open[number] = one, point, False
    return chosen


def _covers(candidate: Candidate, problem: Simulator, targets: np.ndarray) -> np.ndarray:
    """Return which targets lie inside the box that a candidate was sampled from."""
    box: Description = candidate.origin.description
    return np.array([_is_inside(problem.values_of(row), box.bounds, box.choices) for row in targets])


def _is_inside(values: Mapping[str, Any], bounds: Mapping[str, Any], choices: Mapping[str, Sequence[Any]]) -> bool:
    def holds(name: str, value: Any) -> bool:
        if name in choices:  # The function may tell 1 from 1.0 and from True.
            return repr(value) in map(repr, choices[name])
        return isinstance(value, float) and bounds[name][0] <= value <= bounds[name][1]

    return all(holds(name, value) for name, value in values.items())


def _unit_cube(problem: Simulator, inputs: np.ndarray) -> np.ndarray:
    """Scale the ranges to [0, 1] as they are sampled. Any two options of a choice lie the distance 1 apart."""
    columns = []
    for name, values, is_log in zip(problem.input_names, inputs.T, problem.logarithmic, strict=True):
        low, high = problem.bounds[name]
        if name in problem.choices:
            columns += [(values == option) * 0.5**0.5 for option in range(int(high) + 1)]
        elif low < high:
            columns.append(np.log(values / low) / np.log(high / low) if is_log else (values - low) / (high - low))
    return np.column_stack(columns)

"""Error against time, for several surrogates of one problem and for its solver at each tolerance."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from data_gen.problems.base import Problem
from data_gen.sets.dataset import DataSet, Trajectories
from lilan.benchmark.measure import peers_of
from lilan.benchmark.peers import Peer, Prepare
from lilan.benchmark.race import HOPELESS_SECONDS, Entrant, Reference, race
from lilan.benchmark.solver_peer import NAME as OWN_SOLVER
from lilan.nets.model import torch_threads
from lilan.surrogate.surrogate import Surrogate

MOST_ROWS, MOST_VALUES = 1024, 20_000_000  # of the test split that are used
TIMED_VALUES, LEAST_TIMED = 2_000_000, 64  # every contender holds a result of this size while they take turns
BEYOND = 3  # a solver's tolerances tighten until its error is so many times below the best surrogate's


@dataclass(frozen=True)
class Point:
    name: str
    setting: str
    error: float  # R2 on the test split
    seconds: float  # for one trajectory, on one thread


def tradeoff(
    surrogates: Mapping[str, Surrogate], problem: Problem | None, data: DataSet, skip_times: int
) -> tuple[dict[str, Point], list[Point]]:
    """A point for each surrogate, and those of the solver that no other of its settings beats in both ways."""
    _, n_times, n_states = data.shapes["test"]
    rows = int(np.clip(MOST_VALUES // (n_times * n_states), 1, MOST_ROWS))
    reference = _reference(data.read("test", slice(rows)).without_first(skip_times))
    with threadpool_limits(1), torch_threads(1):
        networks = []
        for name, surrogate in surrogates.items():
            prepare = partial(_prepare_prediction, surrogate)
            prepare(reference.inputs[:1], surrogate.times)()  # compiles its kernel
            networks.append(reference.enter(name, "surrogate", prepare))
        target = min(entrant.error or 0 for entrant in networks) / BEYOND
        solvers = [entrant for peer in _solvers(problem, reference) for entrant in _settings(peer, reference, target)]

        timed = reference.inputs[: max(LEAST_TIMED, TIMED_VALUES // (n_times * n_states))]
        timings = race([*networks, *solvers], timed, reference.times, least=LEAST_TIMED)
    points = [
        Point(entrant.name, entrant.setting, entrant.error or 0, seconds / len(timed))
        for entrant, (seconds, _) in zip([*networks, *solvers], timings, strict=True)
    ]
    return {point.name: point for point in points[: len(networks)]}, _unbeaten(points[len(networks) :])


def _reference(test: Trajectories) -> Reference:
    times = test.filled_times
    share_times = (times == times[0]).all()
    truth = np.nan_to_num(test.states)  # a state of zeros, as the padding then is, has no error
    return Reference(test.inputs, times[0] if share_times else times, truth)


def _prepare_prediction(surrogate: Surrogate, inputs: np.ndarray, times: np.ndarray) -> Callable[[], np.ndarray]:
    out = np.empty((len(inputs), times.shape[-1], len(surrogate.state_names)))
    return partial(surrogate.predict, inputs, times, threads=1, out_of_range="ignore", out=out)


def _solvers(problem: Problem | None, reference: Reference) -> list[Peer]:
    """lilan's own solver where it can take the problem, and else the others that can take the test split's times."""
    if problem is None:
        return []
    peers = peers_of(problem)
    if own := [peer for peer in peers if peer.name == OWN_SOLVER]:
        return own
    return peers if reference.times.ndim == 1 else []


def _settings(peer: Peer, reference: Reference, target: float) -> list[Entrant]:
    """Those that work, from each ladder's loosest to the first whose error is below `target`."""
    entrants = []
    for ladder in peer.ladders:
        errors: list[float] = []
        for setting, prepare in ladder.items():
            entrant = _enter_warm(peer.name, setting, prepare, reference)
            errors.append(entrant.error or 0)
            if errors[-1] < 1:
                entrants.append(entrant)
            if errors[-1] <= target or peer.has_levelled_off(errors) or entrant.seconds_each > HOPELESS_SECONDS:
                break
    return entrants


def _enter_warm(name: str, setting: str, prepare: Prepare, reference: Reference) -> Entrant:
    first_time = reference.times if reference.times.ndim == 1 else reference.times[:1]
    Reference(reference.inputs[:1], first_time, None).enter(name, "peer", prepare)  # which may compile it
    return reference.enter(name, "peer", prepare, setting)


def _unbeaten(points: list[Point]) -> list[Point]:
    """The points that no other beats in both time and error, from the quickest to the most accurate."""
    kept: list[Point] = []
    for point in sorted(points, key=lambda point: point.seconds):
        if not kept or point.error < kept[-1].error:
            kept.append(point)
    return kept

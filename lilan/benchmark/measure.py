"""The whole benchmark, as plain data."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from data_gen.base.errors import InputError
from data_gen.codegen.compiler import processor
from data_gen.problems.base import Problem
from data_gen.problems.mechanism import Mechanism
from data_gen.problems.pde import PDEProblem
from data_gen.sets.sampling import Sampling
from lilan.benchmark.kernel_figures import kernel_figures
from lilan.benchmark.mechanism_peers import mechanism_peers
from lilan.benchmark.ode_peers import ode_peers
from lilan.benchmark.pde_peers import pde_peers
from lilan.benchmark.peers import Peer, Prepare, time_by_time
from lilan.benchmark.race import Entrant, Reference, loosen, race
from lilan.benchmark.timing import SEED
from lilan.native.trajectories.kernel import Kernel
from lilan.nets.decoded_model import POINTS
from lilan.nets.model import torch_threads
from lilan.scaling.fields import example_inputs
from lilan.surrogate.onnx_export import onnx_model, open_session
from lilan.surrogate.surrogate import Surrogate, kernel_of, metadata_of

log = logging.getLogger("lilan")
REFERENCE_ROWS, RANDOM_TIMES = 16, 8


def measure(surrogate: Surrogate, problem: Problem | None, count: int, threads: int) -> dict[str, Any]:
    """Without a problem, only the surrogate's own backends are timed."""
    if problem:
        inputs = problem.sample(Sampling(train=count, val=count, test=count, method="random", seed=SEED), "test")
    else:
        inputs = example_inputs(metadata_of(surrogate).scaling).repeat(count, axis=0)
    kernel = kernel_of(surrogate)
    backends = _backends(surrogate, kernel, threads)
    peers = [] if problem is None else peers_of(problem)
    few, times = inputs[:REFERENCE_ROWS], surrogate.times
    result: dict[str, Any] = {
        "processor": processor().splitlines()[0],
        "threads": threads,
        "count": count,
        "rows": [],
        "curves": [],
        "writing_seconds": {},
    }

    with threadpool_limits(1), torch_threads(1):
        truth = None
        if problem:
            truth = problem.solve(few, times, getattr(problem.solved_problem, "library_solver", None))
        whole = Reference(few, times, truth)
        end = Reference(few, times[-1:], None if truth is None else truth[:, -1:])
        for reference, jobs in (
            (whole, {"trajectories": count}),
            (_at_random_times(whole), {"states at random times": count}),
            (end, {"end states": count, "one call": 1}),
        ):
            log.info("Timing %s", " and ".join(jobs))
            entrants, tried = _entrants(reference, backends, problem, peers, inputs)
            for job, rows in jobs.items():
                shape = (rows, reference.times.shape[-1], len(surrogate.state_names))
                timed, writing = _rows(job, entrants, inputs[:rows], reference.times, threads, shape)
                result["rows"] += timed
                result["writing_seconds"][job] = writing
            if reference is whole:
                result["curves"] = [
                    {"name": one.name, "error": one.error, "seconds": one.seconds_each * count / threads}
                    for one in tried
                    if np.isfinite(one.error or 0)
                ]
        if kernel and kernel.is_plain:
            result["kernel"] = kernel_figures(surrogate, kernel, inputs)
    origin = metadata_of(surrogate).origin
    result["cost_seconds"] = origin.get("train_seconds", 0) + origin.get("data", {}).get("solve_seconds", 0)
    return result


def _at_random_times(whole: Reference) -> Reference:
    """One of the times after the first for each row, drawn from equal parts of them in turn."""
    rows = np.arange(len(whole.inputs))
    parts = min(RANDOM_TIMES, len(rows))
    shares = (np.arange(parts) + np.random.default_rng(SEED).random(parts)) / parts
    columns = np.ceil(shares * (len(whole.times) - 1)).astype(int)[rows % parts]
    truth = None if whole.truth is None else whole.truth[rows, columns, None]
    return Reference(whole.inputs, whole.times[columns, None], truth)


def peers_of(problem: Any) -> list[Peer]:
    if problem.is_simulator:
        return []
    if isinstance(problem, Mechanism):
        return mechanism_peers(problem)
    return pde_peers(problem) if isinstance(problem, PDEProblem) else ode_peers(problem)


def _backends(surrogate: Surrogate, kernel: Kernel | None, threads: int) -> dict[str, Prepare]:
    def through(backend: Any) -> Prepare:
        def prepare(inputs: np.ndarray, times: np.ndarray) -> Callable[[], np.ndarray]:
            out = np.empty((len(inputs), times.shape[-1], len(surrogate.state_names)))
            return partial(
                surrogate.predict, inputs, times, backend=backend, threads=threads, out_of_range="ignore", out=out
            )

        return prepare

    backends = {"native kernel": through("auto")} if kernel else {}
    backends["PyTorch"] = through("torch")
    try:
        session = open_session(onnx_model(surrogate), threads)
    except InputError as reason:
        log.warning("ONNX Runtime is left out: %s", reason)
        return backends

    def through_onnx(inputs: np.ndarray, times: np.ndarray) -> Callable[[], np.ndarray]:
        rows = max(1, POINTS // len(times))
        feeds = [{"inputs": inputs[start : start + rows], "times": times} for start in range(0, len(inputs), rows)]
        return lambda: np.concatenate([session.run(None, feed)[0] for feed in feeds])

    return backends | {"ONNX Runtime": time_by_time(through_onnx)}


def _entrants(
    reference: Reference, backends: dict[str, Prepare], problem: Problem | None, peers: list[Peer], inputs: np.ndarray
) -> tuple[list[Entrant], list[Entrant]]:
    """The methods to time, and every setting of a reference solver that was tried."""
    for prepare in backends.values():
        prepare(reference.inputs, reference.times)()  # the first call builds and warms
    entrants = [reference.enter(name, "surrogate", prepare) for name, prepare in backends.items()]
    if problem is None:
        return entrants, []
    setting = problem.resolve_solver(problem.solvers[0])
    generate = time_by_time(lambda x, t: partial(problem.solve, x, t))
    entrants.append(reference.enter("generating solver", "generator", generate, setting))
    all_tried = []
    for peer in peers:
        chosen, tried = loosen(peer, reference, entrants[0].error or 0.0, inputs)
        entrants += chosen
        all_tried += tried
    return entrants, all_tried


def _filled(array: np.ndarray) -> np.ndarray:
    array.fill(1.0)
    return array


def _rows(
    job: str, entrants: list[Entrant], inputs: np.ndarray, times: np.ndarray, threads: int, shape: tuple[int, ...]
) -> tuple[list[dict[str, Any]], float]:
    """Each contender's fastest setting, and the seconds for only filling a result of `shape`.

    Solvers run on one thread, and are credited with perfect scaling to more.
    """
    rows: dict[str, dict[str, Any]] = {}
    writer = Entrant("writing", "memory", lambda x, t: partial(_filled, np.empty(shape)))
    *results, (writing, _) = race([*entrants, writer], inputs, times)
    for entrant, (seconds, timed) in zip(entrants, results, strict=True):
        if entrant.kind != "surrogate":
            seconds /= min(threads, len(inputs))
        if entrant.name not in rows or seconds < rows[entrant.name]["seconds"]:
            described = {"name": entrant.name, "kind": entrant.kind, "setting": entrant.setting, "error": entrant.error}
            rows[entrant.name] = {"job": job, **described, "seconds": seconds, "timed_on": timed}
    ours = rows[entrants[0].name]["seconds"]
    return [row | {"ratio": row["seconds"] / ours} for row in rows.values()], writing

"""Streams, surrogates, solvers and fits under copy, pickle, joblib's memory maps and threads."""

import copy
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from helpers import FIXTURES, weights
from toys import chain, chain_rhs

import lilan
from lilan.jobs.config import compose_settings

INPUTS = np.random.default_rng(0).uniform([0.5, 1], [2, 2], (300, 2))
pytestmark = pytest.mark.filterwarnings("ignore::lilan.OutOfRangeWarning")


def through_a_memory_map(thing):
    """Return it as a joblib worker gets a large one, with all its arrays mapped read-only."""
    joblib.dump(thing, "mapped.pickle")
    return joblib.load("mapped.pickle", mmap_mode="r")


COPIES = pytest.mark.parametrize(
    "duplicate",
    [copy.copy, copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing)), through_a_memory_map],
    ids=["copy", "deepcopy", "pickle", "memory map"],
)
STREAMS = pytest.mark.parametrize(
    ("name", "backend"), [("exchange", "native"), ("exchange", "torch"), ("gru", "torch")]
)


def new_stream(name, backend, inputs=INPUTS):
    return lilan.load(FIXTURES / "v5" / f"{name}.safetensors").start(inputs, backend=backend, out_of_range="ignore")


def in_threads(function, count):
    """Call the function so many times, from four threads that start together."""
    with ThreadPoolExecutor(4, initializer=threading.Barrier(min(4, count)).wait) as pool:
        return list(pool.map(function, range(count)))


@COPIES
@STREAMS
def test_a_copy_of_a_stream_has_its_own_cells(duplicate, name, backend):
    original = new_stream(name, backend)
    original.advance(0.2, {"u": 0.5})
    other, before = duplicate(original), original.latent
    ahead = other.advance(0.1, {"u": 1.5})
    np.testing.assert_array_equal(original.latent, before)
    np.testing.assert_array_equal(original.advance(0.1, {"u": 1.5}), ahead)
    np.testing.assert_array_equal(original.latent, other.latent)
    assert not np.array_equal(original.latent, before)


@STREAMS
def test_threads_that_advance_one_stream_lose_no_step_and_copy_no_half_step(name, backend):
    inputs = np.tile(INPUTS, (10, 1))
    shared, alone = new_stream(name, backend, inputs), new_stream(name, backend, inputs)

    def advance_and_copy(_):
        shared.advance(0.01, {"u": 1.2})
        return copy.copy(shared).latent.tobytes()

    seen, whole_steps = in_threads(advance_and_copy, 24), []
    for _ in range(24):
        alone.advance(0.01, {"u": 1.2})
        whole_steps.append(alone.latent.tobytes())
    assert shared.latent.tobytes() == whole_steps[-1] and set(seen) <= set(whole_steps)


def test_a_streams_warning_names_the_callers_line():
    with pytest.warns(lilan.OutOfRangeWarning) as caught:
        new_stream("exchange", "native").advance(0.1, {"u": 50.0}, out_of_range="warn")
    assert caught[0].filename == __file__


CELLS = np.random.default_rng(1).uniform(0.2, 0.8, (300, 3))
CALLERS = {
    "solver": (
        lambda: lilan.Solver(lilan.ODEProblem(chain_rhs, [1, 0, 0], {"k": (1, 2)}, [0, 1, 2])),
        lambda solver, cells: solver.step(cells, 0.1, inputs=[1.5]),
    ),
    "stepper": (
        lambda: lilan.load(FIXTURES / "v2" / "ode_stepper.safetensors"),
        lambda stepper, cells: stepper.step(cells, 0.1, inputs=[1.5, 2]),
    ),
    "surrogate with a field": (
        lambda: lilan.load(FIXTURES / "v4" / "cell.safetensors"),
        lambda surrogate, cells: surrogate.predict({"k": cells[:, 0], "kind": "fast", "b": 1.5, "fixed": 3}, [0.5]),
    ),
}


@pytest.mark.slow
@COPIES
@pytest.mark.parametrize("kind", CALLERS)
def test_a_copy_gives_the_originals_results_to_threads_that_start_together(kind, duplicate):
    make, call = CALLERS[kind]
    original = make()
    expected = call(original, CELLS)
    np.save("cells.npy", CELLS)
    other, cells = duplicate(original), np.load("cells.npy", mmap_mode="r")
    for found in in_threads(lambda _: call(other, cells), 8):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.slow
def test_fits_from_two_threads_give_the_weights_of_fits_in_a_row(quick):
    def fit(seed, where):
        lilan.fit(chain, [*quick, "test=false", f"seed={seed}", f"run_dir={where}{seed}"])
        return weights(f"{where}{seed}")

    together = in_threads(lambda seed: fit(seed, "threads"), 2)
    for seed in (0, 1):
        np.testing.assert_array_equal(together[seed], fit(seed, "alone"))


def test_threads_compose_their_own_settings():
    assert in_threads(lambda seed: compose_settings([f"seed={seed}"]).seed, 4) == [0, 1, 2, 3]

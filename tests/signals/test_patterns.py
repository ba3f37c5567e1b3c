"""Histories that break a pattern of training: finer steps, a held signal that varies, and signals that part."""

import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from exported import SANITIZED, STRICT, run
from helpers import ROOT

import lilan
from data_gen.sets.dataset import Histories
from lilan.scaling.spec import InputScale
from lilan.training.signals.patterns import patterns_of

pytestmark = pytest.mark.slow

TIMES = np.arange(21.0)
# One cell reads a step and three signals at a time, and prints each step's flags and whether its estimate is infinite.
DRIVER = """
#include <math.h>
#include <stdio.h>
#include "surrogate.h"
int main(void) {
    double latents[LILAN_N_LATENTS], step[4], estimate;
    unsigned char flags;
    while (fread(step, 8, 4, stdin) == 4) {
        if (step[0] < 0 && lilan_start(step, 1, latents)) return 1; /* A negative step starts a new history. */
        if (step[0] < 0) continue;
        if (lilan_advance_checked(latents, 1, step, 1, step + 1, NULL, &estimate, &flags) != flags) return 2;
        printf("%d %d\\n", flags, !!isinf(estimate));
    }
    return 0;
}
"""


def ordinary(count, seed, low=0.3, high=0.7):
    """`fan` follows `heat`, and `ambient` holds one value in each run."""
    rng = np.random.default_rng(seed)
    heat = rng.uniform(low, high, (count, 7)).repeat(3, axis=1)
    return {"heat": heat, "fan": 2 * heat, "ambient": rng.uniform(low, high, (count, 1)).repeat(21, axis=1)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory, quick):
    folder, signals, states = tmp_path_factory.mktemp("room"), ordinary(200, 0, 0, 1), np.zeros((200, 21, 1))
    for k in range(20):
        states[:, k + 1, 0] = 0.5 * states[:, k, 0] + signals["heat"][:, k] + signals["ambient"][:, k]
    lilan.fit(states=states, times=TIMES, signals=signals, overrides=[*quick, "hparams.steps=60", f"run_dir={folder}"])
    return folder


def cases():
    """Yield the times and the signals of a history, the first flagged time or None, and the words of its warning."""
    usual, late = {name: values[0] for name, values in ordinary(1, 1).items()}, TIMES >= 10
    yield TIMES, usual, None, ""
    yield TIMES / 2, usual, None, ""
    yield np.where(TIMES % 3 == 0, TIMES, TIMES // 3 * 3 + TIMES % 3 * 1e-3) / 3, usual, None, ""  # two short, one long
    yield TIMES, usual | {"ambient": usual["ambient"] + 1e-4 * TIMES}, None, ""
    yield TIMES / 10, usual, 3, "below 0.25, far shorter.*data.shortest_step"
    yield TIMES, usual | {"ambient": usual["ambient"] + 0.1 * late}, 11, "ambient varies.*in which it changes"
    yield TIMES, usual | {"fan": usual["fan"] + 0.2 * late}, 11, "heat, fan part.*vary them separately"


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_each_broken_pattern_is_flagged_with_its_remedy_and_ordinary_histories_are_not(folder, backend):
    surrogate = lilan.load(folder)
    assert not surrogate.out_of_range(None, TIMES, signals=ordinary(200, 2)).any()
    for times, signals, first, words in cases():
        is_trusted = np.isfinite(surrogate.error(None, times, signals=signals, backend=backend)[0])
        assert is_trusted[:first].all() and (first is None or not is_trusted[first])
        cells = surrogate.start(backend=backend)
        with warnings.catch_warnings(record=True, action="always") as caught:
            for k, dt in enumerate(np.diff(times)[: first or 20]):
                assert not caught
                other, saved = surrogate.start(backend=backend), cells.latent
                cells, other.latent = other, saved  # The row alone carries what the checks remember.
                cells.advance(dt, {name: values[k] for name, values in signals.items()})
        assert len(caught) == (first is not None)
        if first:
            with pytest.warns(lilan.OutOfRangeWarning, match=words):
                warnings.warn(caught[0].message, stacklevel=1)
            with pytest.raises(lilan.InputError, match=f"{words}.*, or pass out_of_range"):
                surrogate.predict(None, times, signals=signals, backend=backend, out_of_range="raise")


def test_the_export_flags_the_same_steps(folder, cli):
    cli("export", folder, "-o", ".")
    assert "shorter than 0.25 (see data.shortest_step)" in Path("surrogate.h").read_text()
    Path("driver.c").write_text(DRIVER)
    run("cc", *STRICT, *SANITIZED, "-O0", "driver.c", "surrogate.c", "-lm", "-o", "driver")
    for times, signals, first, _ in cases():
        steps = np.column_stack([np.diff(times), *(values[:-1] for values in signals.values())])
        found = np.array(run("./driver", input=np.vstack([-np.ones(4), steps]).tobytes()).split(), int).reshape(-1, 2)
        assert not found[: (first or 21) - 1].any() and (first is None or found[first - 1].tolist() == [16, 1])


def test_a_released_surrogate_keeps_its_rows_and_flags():
    surrogate = lilan.load(ROOT / "tests/fixtures/v5/exchange.safetensors")
    assert not surrogate.out_of_range([[1, 1.5]], 1e-6 * TIMES, signals={"u": 1}).any()
    assert surrogate.start([[1, 1.5]]).latent.shape == (1, surrogate.module.architecture.latent + 5)


@pytest.mark.parametrize(
    ("third", "members"),
    [
        (lambda a, b, other: other, []),
        (lambda a, b, other: 0.6 * a + 0.4 * other, []),
        (lambda a, b, other: np.where(other > 0.98, other, 0), []),
        (lambda a, b, other: -(a + b) / 2, [[0, 1, 2]]),
        (lambda a, b, other: a**2, [[0, 2]]),
        (lambda a, b, other: np.exp(2 * b) / 8, [[1, 2]]),
        (lambda a, b, other: b + 0.05 * other, [[1, 2]]),
        (lambda a, b, other: 0 * other, [[2]]),
    ],
    ids=["independent", "correlated", "rare pulses", "fractions", "square", "exponential", "noisy copy", "constant"],
)
def test_relations_are_found_where_they_hold_and_admit_new_runs(third, members):
    def signals(seed):
        a, b, other = np.random.default_rng(seed).uniform(-1, 1, (3, 40, 21))
        return np.stack([a, b, third(a, b, other)], axis=2)

    scaling = SimpleNamespace(signals=3 * [InputScale(log=False, centre=0, gain=1, low=-1, high=1)])
    runs = Histories(np.empty((40, 0)), np.tile(TIMES, (40, 1)), np.zeros((40, 21, 1)), signals(0))
    relations = patterns_of(scaling, [runs]).relations
    assert [relation.members for relation in relations] == members
    for relation in relations:
        assert relation.excess(signals(1)).max() < 0 < np.median(relation.excess(signals(1) + np.array([0, 0, 0.4])))

"""Test the interface that the sources of equations, simulators and steppers share."""

from pathlib import Path

import numpy as np
import pytest
from helpers import CHAIN
from toy_signals import exchange, exchange_solution, tank
from toys import chain

import lilan
from lilan.jobs.config import compose_settings
from lilan.jobs.data import prepare_data, source_of

SMALL = [*CHAIN, "data.train=8", "data.val=2", "data.test=2", "data.audit=0"]
STEP = ["task=step", "step.dt=[0.01,0.1]", "step.trajectories=4"]


def decay(p, times):
    if p["k"] > 2:
        raise RuntimeError("diverged")
    return {"y": np.exp(-p["k"] * times)}


decays = lilan.Simulator(decay, {"k": (0.5, 2)}, np.linspace(0, 1, 5))


@pytest.mark.parametrize(
    ("problem", "keys"),
    [(chain, []), (exchange, []), (decays, ["data.runs=6"]), (tank, ["data.runs=6"]), (chain, STEP)],
    ids=["equation", "equation with signals", "simulator", "simulator with signals", "stepper"],
)
def test_a_source_merges_its_shards_and_knows_its_own_data(problem, keys):
    settings = compose_settings([*SMALL, *keys, "data.path=own.h5"])
    source_of(settings, problem).generate_shard(1, 2, 1)
    data = prepare_data(settings, problem)
    assert data.path == Path("own.h5") and source_of(settings, problem).has_made(data)
    other = tank if problem is decays else decays
    assert not source_of(compose_settings(SMALL), other).has_made(data)
    with pytest.raises(lilan.InputError, match=r"another function|single steps"):
        prepare_data(compose_settings([*SMALL, "data.path=own.h5"]), other)


def test_an_equation_solves_further_inputs_under_new_signals():
    source = source_of(compose_settings(SMALL), exchange)
    stored = source.generate(1).histories("train")
    added, calibration = source.solve(stored.inputs, 1), source.calibration(8, 1)
    for runs in (added, calibration):
        exact = exchange_solution(runs.inputs, runs.times, runs.signals[..., 0])
        np.testing.assert_allclose(runs.states, exact, atol=1e-6)
    assert len({runs.signals.tobytes() for runs in (stored, added, calibration)}) == 3

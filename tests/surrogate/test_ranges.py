"""The range check under linear constraints and large offsets, in every back end."""

import itertools
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from exported import DRIVER, STRICT, drive, run

import lilan
from lilan.scaling.choose import input_scale
from lilan.scaling.constraints import find_constraints
from lilan.scaling.fields import example_inputs
from lilan.scaling.spec import InputScale

START = 1.7e9  # a time stamp
TIMES = START + np.linspace(0, 60, 8)


def constraints_of(inputs):
    return find_constraints(inputs, np.arange(len(inputs)), inputs[0])


def with_traces(rng, count):
    traces = 10 ** rng.uniform(-8, -1, (count, 3))
    return np.column_stack([traces, 1 - traces.sum(axis=1), rng.uniform(300, 900, count)])


def test_independent_inputs_obey_no_constraint():
    for count, dimensions, seed in itertools.product((5, 12, 40, 400), (2, 3, 8), range(5)):
        unit = np.random.default_rng(seed).random((count, dimensions))
        assert [constraints_of(inputs) for inputs in (unit, 10 ** (12 * unit), 1e6 + unit)] == [None] * 3


@pytest.mark.parametrize(
    ("draw", "spoil"),
    [
        (lambda rng, count: rng.dirichlet([2] * 3, count), lambda rows: 1.02 * rows),
        (lambda rng, count: (100 * rng.dirichlet([2] * 4, count)).round(), lambda rows: 0.9 * rows),
        (with_traces, lambda rows: 1.01 * rows),
        (lambda rng, count: 1e9 + rng.random((count, 2)) @ [[1, 0, 2], [0, 1, -3]], lambda rows: rows + np.eye(3)[2]),
        (lambda rng, count: rng.dirichlet([1] * 3, count)[:, :2], lambda rows: 1.1 - rows),
        (lambda rng, count: np.sort(rng.uniform(300, 400, (count, 2))), lambda rows: rows[:, ::-1] + [10, 0]),
    ],
    ids=["fractions", "whole percentages", "traces", "offset plane", "sum below one", "order"],
)
def test_a_constraint_passes_new_rows_that_obey_it_and_stops_those_that_do_not(draw, spoil):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        found, new = constraints_of(draw(rng, 200)), draw(rng, 1000)
        assert found.broken(new).any(axis=1).mean() < 0.005
        assert found.broken(spoil(new)).any(axis=1).mean() > 0.99


@pytest.fixture(scope="module")
def blend(tmp_path_factory, quick):
    """A surrogate of three fractions, a value near a million and a pressure, over time stamps."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("blend")
    inputs = np.column_stack([rng.dirichlet([2] * 3, 100), 1e6 + rng.random(100), rng.uniform(101300, 101350, 100)])
    states = np.exp(-inputs[:, :1] * (TIMES - START) / 60)
    overrides = [*quick, "data.folds=null", f"run_dir={folder}"]
    return lilan.fit(states=states, times=TIMES, inputs=inputs, input_names=list("abcxp"), overrides=overrides)


@pytest.mark.filterwarnings("ignore:the error estimate is only a rough guide")
def test_every_back_end_flags_the_same_rows(blend, cli):
    cli("export", blend.run_dir, "--format", "c", "-o", ".")
    Path("driver.c").write_text(DRIVER)
    run("cc", *STRICT, "-O0", "driver.c", "surrogate.c", "-lm", "-o", "driver")
    for row, time, reason in [
        ([0.333, 0.333, 0.333, 1e6 + 0.5, 101320], 60, None),
        (example_inputs(blend._metadata.scaling)[0], 0, None),
        ([0.34, 0.34, 0.34, 1e6 + 0.5, 101320], 30, r"had a \+ b \+ c in \[0.99"),
        ([0.3, 0.3, 0.4, 1e6 + 1.2, 101320], 30, r"x = 1000001.2 is outside \[999999.9"),
        ([0.3, 0.3, 0.4, 1e6 + 0.5, 101352], 30, r"p = 101352 is outside \[101299"),
        ([0.3, 0.3, 0.4, 1e6 + 0.5, 101320], 61, r"time = 1700000061 is outside \[1700000000, 1700000060\]"),
    ]:
        assert (drive([row], [START + time])[0] != 0) == bool(reason)
        for backend in ("native", "torch"):
            assert np.isinf(blend.error(row, START + time, backend=backend)).all() == bool(reason)
            if reason:
                with pytest.raises(lilan.InputError, match=reason):
                    blend.predict(row, START + time, backend=backend, out_of_range="raise")


def test_float32_is_warned_of_only_where_it_cannot_resolve_a_range(blend, robertson_run):
    row = np.array([[0.3, 0.3, 0.4, 1e6 + 0.5, 101320]])
    with pytest.warns(UserWarning, match="the inputs came as float32"):
        blend.predict(row.astype(np.float32))
    with pytest.warns(UserWarning, match="the times came as float32"):
        blend.module(torch.tensor(row), torch.tensor(TIMES).float())
    with warnings.catch_warnings(action="error"):
        blend.module(torch.tensor(row), torch.tensor(TIMES))
        lilan.load(robertson_run).predict(np.float32([0.06, 4.5e7, 1.5e4]), np.float32([1]))


def test_a_signal_with_a_large_offset_is_checked(quick):
    rng = np.random.default_rng(0)
    signals = 1e6 + rng.random((20, 8))
    surrogate = lilan.fit(states=(signals - 1e6).cumsum(1), times=TIMES, signals={"u": signals}, overrides=quick)
    with pytest.warns(lilan.OutOfRangeWarning, match="signal u = 1000001.3 is outside"):
        surrogate.predict(np.full((1, len(surrogate.input_names)), 0.5), signals={"u": 1e6 + 1.3}, backend="torch")


def test_the_wide_slack_of_an_earlier_file_is_narrowed_and_an_ordinary_range_is_not():
    earlier = InputScale(log=False, centre=1e6 + 0.5, gain=2, low=1e6 - 1, high=1e6 + 2)
    assert 1e6 - 0.06 < earlier.low < 1e6 and 1e6 + 1 < earlier.high < 1e6 + 1.06
    ordinary = input_scale("k", np.empty(0), (-2.0, 5.0), "auto")
    assert (ordinary.low, ordinary.high) == (-2 - 5e-6, 5 + 5e-6)

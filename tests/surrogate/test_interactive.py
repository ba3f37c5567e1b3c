"""What a user types by hand: one row, a copy, a plot, and overrides as a dict."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, metrics
from hydra.core.override_parser.overrides_parser import OverridesParser

import lilan
from lilan.jobs.overrides import listed

ROW = [0.04, 3e7, 1e4]


def test_one_row_and_one_time_keep_their_axes(robertson_run):
    named = dict(zip(["p3", "p2", "p1"], reversed(ROW), strict=True))
    for model in (lilan.load(robertson_run), lilan.Solver("robertson")):
        expected = model.predict([ROW], [2.0])
        assert expected.shape == (1, 1, 3)
        for row in (ROW, np.array(ROW), named, pd.Series(named), pd.Series(ROW)):
            assert np.array_equal(model.predict(row, 2.0), expected)
        with pytest.raises(lilan.InputError, match=r"must be \(N, 3\)"):
            model.predict(ROW * 2, 2.0)


def test_a_surrogate_knows_its_run(robertson_run):
    for path in (robertson_run, robertson_run / "surrogate.safetensors"):
        surrogate = pickle.loads(pickle.dumps(lilan.load(path)))
        assert surrogate.run_dir == robertson_run
        assert surrogate.metrics.items() >= metrics(robertson_run).items()


def test_the_metrics_of_another_training_are_not_taken(robertson_run):
    shutil.copytree(robertson_run, "run")
    Path("run/metrics.json").write_text(json.dumps({"test/relative_error": 7.0, "train_seconds": 1e9}))
    assert lilan.load("run").metrics["test/relative_error"] == metrics(robertson_run)["test/relative_error"]


@pytest.mark.parametrize("path", ["kept/here", "kept/one.safetensors"])
def test_a_saved_copy_predicts_the_same_and_replaces_no_other(robertson_run, path):
    surrogate, other = lilan.load(robertson_run), lilan.load(FIXTURES / "v1" / "chain.safetensors")
    file = surrogate.save(path)
    assert surrogate.save(path) == file
    with pytest.raises(lilan.InputError, match="overwrite=True"):
        other.save(path)
    copy = lilan.load(path)
    assert np.array_equal(copy.predict(ROW), surrogate.predict(ROW))
    assert copy.run_dir is None and copy.metrics["test/relative_error"] == surrogate.metrics["test/relative_error"]
    assert lilan.load(other.save(path, overwrite=True)).input_names == other.input_names


def test_a_plot_holds_the_predictions(robertson_run):
    surrogate, rows, times = lilan.load(robertson_run), [ROW, [0.03, 3e7, 1e4]], [10.0, 0.1, 1.0]
    figure = surrogate.plot(rows, times, states=surrogate.state_names[2])
    (axes,), expected = figure.axes, surrogate.predict(rows, sorted(times))[:, :, 2]
    np.testing.assert_allclose([line.get_ydata() for line in axes.lines], expected, rtol=1e-6)
    assert [text.get_text() for text in figure.legends[0].texts] == ["p1 = 0.04", "p1 = 0.03"]
    with pytest.raises(lilan.InputError, match="cannot be drawn"):
        surrogate.plot(states="absent")


@pytest.mark.parametrize("name", ["v1/phase", "v2/front", "v4/cell", "v5/exchange"])
def test_every_kind_of_surrogate_shows_itself(name):
    surrogate = lilan.load(FIXTURES / f"{name}.safetensors")
    figure = surrogate.plot(backend="torch")
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert all(axes.has_data() for axes in figure.axes)
    for named in [*surrogate.signal_names, *([] if name == "v1/phase" else surrogate.input_names)]:
        assert f"<td>{named}" in surrogate._repr_html_()


@pytest.mark.parametrize(
    "value",
    [3, 1e-7, True, None, "smoke", "CH4:9,H2:1", "steepest p", "it's", [1e-7, 2], {"T": "linear"}, [["A", "B"]]],
)
def test_a_value_in_a_dict_of_overrides_reaches_hydra_as_it_is(value):
    (parsed,) = OverridesParser.create().parse_overrides(listed({"a.b": value}))
    assert (parsed.key_or_group, parsed.value()) == ("a.b", value)


def test_overrides_may_nest_and_hold_paths_and_numpys_numbers():
    assert listed({"hparams": {"steps": np.int64(5)}, "seed": 1}) == ["hparams.steps=5", "seed=1"]
    (parsed,) = OverridesParser.create().parse_overrides(listed({"run_dir": Path("my runs/a=1")}))
    assert parsed.value() == "my runs/a=1"
    for overrides, message in [("seed=1", "one string"), ({"seed": object()}, "has the type object")]:
        with pytest.raises(lilan.InputError, match=message):
            listed(overrides)

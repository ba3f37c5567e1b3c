"""The import of plain tables and of arrays that have inputs and outputs, and no time."""

from pathlib import Path

import numpy as np
import pandas
import pytest

import lilan
from data_gen.sets.dataset import DataSet
from lilan.jobs.steady_arrays import store_steady_arrays

X = np.random.default_rng(0).uniform(1, 2, (12, 2)).round(4)
FRAME = pandas.DataFrame({"a": X[:, 0], "T [K]": X[:, 1], "y": X.sum(axis=1).round(4), "time": X[:, 0] + 5})


def contents(path):
    """Return a data set's header, and its rows of inputs and outputs in the order of the first input."""
    data = DataSet(Path(path))
    runs = data.read("train")
    rows = np.hstack([runs.inputs, runs.states[:, 0]])
    assert data.header.is_steady
    return data.header, rows[rows[:, 0].argsort()]


@pytest.mark.parametrize(
    ("saved", "options"),
    [
        ({}, ["--input-columns", "a,T"]),
        ({"sep": ";", "decimal": ",", "index_label": "run"}, ["--output-columns", "y"]),
        ({"sep": "\t", "index": False}, ["--input-columns", "0-1", "--columns", "y"]),
    ],
)
def test_a_plain_table_is_read_without_its_row_numbers(saved, options, cli):
    FRAME.drop(columns="time").to_csv("runs.csv", **saved)
    assert "one row for each run" in cli("import", "runs.csv", "-o", "runs.h5", *options)
    header, rows = contents("runs.h5")
    assert (header.input_names, header.state_names, header.units) == (["a", "T [K]"], ["y"], {"T [K]": "K"})
    np.testing.assert_array_equal(rows, FRAME.sort_values("a").to_numpy()[:, :3])


def test_text_is_a_choice_and_a_missing_output_a_failed_run(cli):
    frame = FRAME.assign(metal=["steel", "copper"] * 6, remark="fine").astype({"y": object})
    frame.loc[[3, 7], "y"] = ["", "#N/A"]
    frame.to_csv("runs.csv", index=False)
    printed = cli("import", "runs.csv", "-o", "runs.h5", "--input-columns", "a,metal", "--output-columns", "y,time")
    assert "2 of 12 runs lack a number for some output (line 5, 9)" in printed
    header, rows = contents("runs.h5")
    assert (header.choices, header.failed) == ({"metal": ["copper", "steel"]}, [[X[3, 0], 0], [X[7, 0], 0]])
    kept = frame.drop([3, 7]).sort_values("a")
    np.testing.assert_array_equal(rows[:, 1:], np.transpose([kept.metal == "steel", kept.y, kept.time]))


@pytest.mark.parametrize(
    ("column", "cell", "options", "message"),
    [
        ("y", "1.2.3", ["--output-columns", "y"], "line 6"),
        ("a", "", ["--output-columns", "y"], "line 6"),
        ("a", 1.5, ["--output-columns", "y", "--input-columns", "a,y"], "as an input and as an output"),
        ("a", 1.5, ["--output-columns", "y", "--sort-times"], "--sort-times means nothing"),
        ("a", 1.5, ["--input-columns", "a"], "--output-columns"),
        ("a", 1.5, [], "--output-columns"),
    ],
)
def test_a_faulty_table_is_refused(column, cell, options, message, refused):
    frame = FRAME.astype(object)
    frame.loc[4, column] = cell
    frame.to_csv("runs.csv", index=False)
    assert message in refused("import", "runs.csv", "-o", "runs.h5", *options)


def test_a_misspelt_option_and_an_unused_column_of_text_are_warned_of(cli):
    FRAME.assign(metal=["steel", "copper"] * 5 + ["Steel", "copper"]).to_csv("runs.csv", index=False)
    assert "'metal' is text, and is left out" in cli("import", "runs.csv", "-o", "a.h5", "--output-columns", "y")
    options = ["--output-columns", "y", "--input-columns", "A,metal"]
    assert "only one run has metal = 'Steel'" in cli("import", "runs.csv", "-o", "b.h5", *options)


def test_arrays_dicts_and_frames_give_the_same_runs():
    inputs, outputs = FRAME[["a", "T [K]"]], FRAME["y"]
    forms = [(inputs, outputs), (dict(inputs), {"y": outputs.to_numpy()[:, None]}), (X, list(outputs))]
    for given in forms:
        header, rows = contents(store_steady_arrays(*given, None, None, Path("data"), None))
        np.testing.assert_array_equal(rows, FRAME.sort_values("a").to_numpy()[:, :3])
        assert header.state_names == ["y"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"inputs": X, "outputs": X[:5]}, "numbers of rows"),
        ({"inputs": X * [1, np.nan], "outputs": X}, "'p2' is nan in row 0"),
        ({"inputs": X, "outputs": X, "state_names": list("abc")}, "state_names does not fit"),
        ({"inputs": FRAME[["a"]], "outputs": FRAME[["y"]][::-1]}, "different orders"),
        ({"inputs": X[:3], "outputs": X[:3]}, "at least 4"),
        ({"outputs": X}, "inputs= and outputs="),
        ({"inputs": X, "outputs": X, "times": [0, 1]}, "inputs= and outputs="),
    ],
)
def test_faulty_arrays_are_refused(arguments, message):
    with pytest.raises(lilan.InputError, match=message):
        lilan.fit(**arguments)

import numpy as np
import pandas as pd
import pytest

from data_gen.simulators.results import BadResult, checked_result

TIMES = np.linspace(0, 1, 6)
A, B = np.exp(-TIMES), 1 + TIMES
PAIR = np.column_stack([A, B])


@pytest.mark.parametrize(
    ("returned", "names", "shapes"),
    [
        (PAIR, None, {"y1": (), "y2": ()}),
        (PAIR.tolist(), ["a", "b"], {"a": (), "b": ()}),
        (PAIR, ["u"], {"u": (2,)}),
        (PAIR[:, :, None], None, {"y": (2, 1)}),
        ({"a": A, "b": B[:, None]}, None, {"a": (), "b": ()}),
        ({"b": B, "note": "text", "a": A}, ["a", "b"], {"a": (), "b": ()}),
        (pd.DataFrame({"a": A, "b": B}), None, {"a": (), "b": ()}),
        ((TIMES.astype(np.float32), PAIR), None, {"y1": (), "y2": ()}),
        ([TIMES, {"u": PAIR}], None, {"u": (2,)}),
    ],
)
def test_every_form_gives_the_same_states(returned, names, shapes):
    result = checked_result(returned, TIMES, names)
    assert result.shapes == shapes
    assert np.array_equal(result.times, TIMES)
    assert np.array_equal(result.states, PAIR)


def test_a_run_ends_by_trailing_nan_or_by_its_own_times():
    padded = np.where(TIMES[:, None] > [0.5, 0.7], np.nan, PAIR)
    assert np.array_equal(checked_result(padded, TIMES, None).times, TIMES[:3])
    assert np.array_equal(checked_result(np.ma.masked_invalid(padded), TIMES, None).times, TIMES[:3])
    own = np.array([0, 0.2, 0.2, 0.4, 0.47])
    assert checked_result((own, own), TIMES, None).times.tolist() == [0, 0.2, 0.4, 0.47]


def test_a_solvers_own_steps_are_cut_to_the_span_and_thinned():
    steps = np.linspace(-0.5, 1.7, 5000)
    result = checked_result((steps, np.sin(steps)), TIMES, None)
    assert np.isin(TIMES, result.times).all()
    assert (result.times[0], result.times[-1]) == (0, 1)
    assert len(result.times) <= 2 * len(TIMES)
    assert np.allclose(result.states[:, 0], np.sin(result.times), atol=1e-9)


@pytest.mark.parametrize(
    ("returned", "words"),
    [
        (None, "no array"),
        ("done", "no array"),
        (PAIR * 1j, "real numbers"),
        ({}, "nothing"),
        (PAIR.T, "first axis"),
        (PAIR[:4], "To end early"),
        (np.empty((6, 0)), "0 values"),
        (np.full(6, np.nan), "fewer than two"),
        (np.where(TIMES == 0.4, np.nan, A), "numbers again"),
        (np.where(TIMES > 0.7, np.inf, A), "infinite at t = 0.8"),
        ((TIMES[::-1], A), "go back"),
        ((TIMES + 0.1, A), "must start by 0"),
    ],
)
def test_nonsense_is_named(returned, words):
    with pytest.raises(BadResult, match=words):
        checked_result(returned, TIMES, None)

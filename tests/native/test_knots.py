"""Interpolation between knots in time, and results in the caller's own memory."""

from pathlib import Path

import numpy as np
import pytest
import toys
from exported import DRIVER, SANITIZED, STRICT, UNITS, drive, run
from helpers import box, metrics

import lilan
from data_gen.problems import builtin_problem
from data_gen.sets.sampling import Sampling
from lilan.scaling.error_measure import relative_errors
from lilan.scaling.knots import Knots

CASES = {
    "few states": (builtin_problem("robertson"), []),
    "a field": (toys.wave, ["symmetry.patch=5"]),
    "a softmax": (toys.cascade, ["scaling.states=log"]),
    "an invariant": (toys.cascade, ["scaling.states=asinh"]),
}


@pytest.fixture(scope="module", params=CASES)
def case(request, quick, tmp_path_factory):
    """A run with knots, 19 rows of inputs, and more times than the kernel plans at once."""
    (problem, overrides), folder = CASES[request.param], tmp_path_factory.mktemp("knots")
    surrogate = lilan.fit(
        problem, [*quick, "hparams.steps=200", "hparams.interpolate=true", *overrides, f"run_dir={folder}"]
    )
    scale = surrogate._metadata.scaling.time
    times = np.append(scale.unscaled(np.linspace(*scale.span, 1100))[1:], scale.start)
    return folder, problem.sample(Sampling(19, 1, 1), "train"), np.random.default_rng(0).permutation(times)


@pytest.mark.parametrize("points", [4, 6, 8])
def test_polynomials_below_the_order_are_reproduced(points):
    rng = np.random.default_rng(points)
    knots, times = np.linspace(-1, 1, 20) + rng.uniform(-0.03, 0.03, 20), rng.uniform(-1, 1, 50)
    polynomial = np.polynomial.Polynomial(rng.normal(size=points))
    matrix = Knots(times=knots.tolist(), points=points).matrix(times)
    np.testing.assert_allclose(matrix @ polynomial(knots), polynomial(times), atol=1e-11)


def test_other_times_change_a_prediction_by_less_than_a_tenth_of_its_error(case):
    folder, inputs, times = case
    surrogate, own = lilan.load(folder), np.tile(times, (len(inputs), 1))
    together, alone = surrogate.predict(inputs, times), surrogate.predict(inputs, own)
    np.testing.assert_allclose(surrogate.predict(inputs, times[:1]), alone[:, :1], rtol=1e-5, atol=1e-7)
    assert 1e-7 < np.nanmean(relative_errors(together, alone)) < 0.1 * metrics(folder)["test/relative_error"]
    assert np.array_equal(together[:, times == times.min()] == 0, alone[:, times == times.min()] == 0)
    if surrogate._metadata.scaling.invariants:
        np.testing.assert_allclose(together.sum(axis=2), 1, rtol=1e-12)
    ratios = surrogate.error(inputs, times) / surrogate.error(inputs, own)
    assert np.quantile(np.abs(np.log(ratios)), 0.95) < 0.1
    assert np.isinf(surrogate.error(9 * inputs, times)).all()


def test_a_time_out_of_range_is_extrapolated_by_the_network_itself(case):
    folder, inputs, times = case
    surrogate, times = lilan.load(folder), np.append(times, 1.5 * times.max())
    with pytest.warns(lilan.OutOfRangeWarning):
        found = surrogate.predict(inputs, times)
    expected = surrogate.predict(inputs, times, backend="torch", out_of_range="ignore")
    np.testing.assert_allclose(found, expected, rtol=2e-4, atol=1e-5)


def test_exported_c_interpolates_alike_on_every_vector_unit(case, cli):
    folder, inputs, times = case
    expected = lilan.load(folder).predict(inputs, times)
    cli("export", folder, "-o", ".")
    Path("driver.c").write_text(DRIVER)
    for flags in [*UNITS[1:], SANITIZED]:
        run("cc", *STRICT, *flags, "driver.c", "surrogate.c", "-lm", "-o", "driver")
        status, states = drive(inputs, times)
        assert status == 0
        np.testing.assert_allclose(states, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_out_and_single_precision_hold_the_same_states(case, backend):
    folder, inputs, times = case
    surrogate = lilan.load(folder)
    for x, t in ((inputs, times), (inputs, times[:3]), (inputs[:1], times[:1])):
        expected = surrogate.predict(x, t, backend=backend)
        single = surrogate.predict(x, t, backend=backend, dtype=np.float32)
        np.testing.assert_array_equal(single, expected.astype(np.float32), strict=True)
        for dtype in (np.float32, np.float64):
            room = np.full((len(x) + 1, *expected.shape[1:]), -7, dtype)
            out = room[:-1]
            assert surrogate.predict(x, t, backend=backend, out=out) is out
            assert np.array_equal(out, expected.astype(dtype))
            assert (room[-1] == -7).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"out": np.empty((4, 3, 3))}, "shape"),
        ({"out": np.empty((4, 2, 3), int)}, "int64"),
        ({"out": np.empty((4, 2, 3), ">f8")}, ">f8"),
        ({"out": np.empty((4, 2, 3), order="F")}, "C order"),
        ({"out": np.broadcast_to(0.0, (4, 2, 3))}, "read-only"),
        ({"out": np.empty((4, 2, 3)), "dtype": "float32"}, "Leave out dtype"),
        ({"out": [0.0]}, "not an array"),
        ({"dtype": np.float16}, "not offered"),
        ({"dtype": "nonsense"}, "not offered"),
    ],
)
def test_a_result_that_cannot_be_written_is_refused(options, words, robertson_run):
    with pytest.raises(lilan.InputError, match=words):
        lilan.load(robertson_run).predict(box(4), [1.0, 2.0], **options)

"""The C kernel and the exports of the polynomial and the Gaussian process."""

import gc
import weakref
from pathlib import Path

import numpy as np
import pytest
from exported import DRIVER, SANITIZED, STRICT, UNITS, drive, run
from helpers import FIXTURES, assert_agree, box, python
from scipy.interpolate import BSpline, CubicSpline
from toys import wave

import lilan
from data_gen.base.errors import InputError
from data_gen.sets.sampling import Sampling
from lilan.native.basis_model import Spline
from lilan.native.export.files import surrogate_files
from lilan.nets.architecture import Architecture, GaussianProcessSizes, PolynomialSizes
from lilan.saved.file import Metadata
from lilan.scaling.error_measure import ErrorEstimate
from lilan.scaling.fields import example_inputs
from lilan.scaling.spec import InputScale, Invariant, Scaling, StateScale, TimeScale
from lilan.surrogate.onnx_export import onnx_model, open_session
from lilan.surrogate.surrogate import Surrogate, kernel_of, metadata_of, weights_of

INPUTS = [
    InputScale(log=True, centre=0.7, gain=1.4, low=1, high=4),
    InputScale(log=False, centre=0, gain=1, low=-1, high=1),
    InputScale(log=False, centre=1, gain=0, low=0, high=2, options=3, one_hot=True),
]
POSITIVE = [StateScale(kind="log", unit=10.0**-order, mean=0.3, spread=1.5, order=order) for order in (1, 0, 3)]
MIXED = [
    StateScale(kind="log", unit=2, order=1, power=2),
    StateScale(kind="asinh", unit=0.1, spread=2, from_zero=True),
    StateScale(kind="linear", unit=3, mean=0.2, nonnegative=True),
    StateScale(kind="linear", unit=1, mean=5),
    StateScale(kind="log", unit=1),
]
# Each case has its states, the kind of its time, the number of its B-splines, and its components. The wide basis needs
# several plans and does not fit the buffers of coefficients. The long one is too large for whole splines,
# and the vast one for a plan.
CASES = {
    "softmax": (POSITIVE, "log", 12, 13),
    "single": (POSITIVE, "log", 12, 13),
    "mixed": (MIXED, "sqrt", 9, 5),
    "gp": (MIXED, "linear", 7, 16),
    "wide": (MIXED * 41, "linear", 90, 20),
    "long": (MIXED * 41, "linear", 650, 2),
    "vast": (MIXED * 41, "linear", 6, 650),
}
WITH_INVARIANT = ("softmax", "single", "mixed")


def random_surrogate(case):
    """Return a polynomial or a Gaussian process with random arrays, and a random error estimate."""
    (states, kind, n_splines, count), rng = CASES[case], np.random.default_rng(0)
    n_states, n_features = len(states), 6
    law = {"weights": [1.0] * n_states, "constant": 9.0, "slopes": [0.5, 0, 0]}
    invariant = Invariant(adjusted=[0, 1, 2] if states is POSITIVE else [3, 4], **law)
    time = TimeScale(kind=kind, start=0, end=3, delta=0.5, centre=1, gain=0.8)
    scaling = Scaling(time=time, inputs=INPUTS, states=states, invariants=[invariant] * (case in WITH_INVARIANT))
    common = {"n_features": n_features, "n_outputs": n_states, "width": 1, "latent": 1}
    weights = {"basis": rng.normal(size=(1 + count, n_splines, n_states)) / count**0.5 / 2}
    if case == "gp":
        kinds = ["matern_32", "squared_exponential", "matern_52"]
        sizes = GaussianProcessSizes(runs=70, times=n_splines, bands=[2, 13, 1], correlations=kinds)
        size, grid = Architecture(method="gaussian_process", gp=sizes, **common), time.scaled(np.linspace(0, 3, 7))
        weights |= {"runs": rng.uniform(-1, 1, (70, n_features)), "gains": rng.random((3, n_features))}
        weights |= {"trends": rng.random(3) / 4, "loads": rng.normal(size=(70, count)) / 8, "grid": grid}
        weights["spline"] = CubicSpline(grid, np.eye(n_splines)).c
    else:
        sizes = PolynomialSizes(terms=70, degree=4, interactions=3, components=count, times=n_splines, spline_degree=5)
        size = Architecture(method="polynomial", polynomial=sizes, single_precision=case == "single", **common)
        breaks = time.scaled(3 * np.linspace(0, 1, n_splines - 4) ** 2)
        weights |= {"centres": rng.normal(0, 0.05, n_features), "gains": rng.uniform(0.7, 0.9, n_features)}
        weights |= {"factors": rng.integers(0, 25, (70, 3)), "loads": rng.normal(size=(70, count)) / 4}
        weights["knots"] = np.pad(breaks, 5, mode="edge")
    for index, shape in enumerate([(n_features + 1, 8), (8, 4), (4, 1)]):
        weights[f"bound.layers.{index}.weight"] = rng.normal(size=(1, *shape)).astype(np.float32)
        weights[f"bound.layers.{index}.bias"] = rng.normal(size=(1, 1, shape[1])).astype(np.float32)
    ones = [1.0] * n_states
    metadata = Metadata(
        architecture=size,
        scaling=scaling,
        input_names=["a", "b", "c"],
        state_names=[f"x{index}" for index in range(n_states)],
        choices={"c": ["p", "q", "r"]},
        times=np.linspace(0, 3, 27).tolist(),
        error_estimate=ErrorEstimate(sizes=ones, steady=ones, growing=ones, widths=(8, 4), trajectories=999),
    )
    return Surrogate(metadata, weights)


def rows(count):
    rng = np.random.default_rng(1)
    return np.column_stack([rng.uniform(1, 4, count), rng.uniform(-1, 1, count), rng.integers(0, 3, count)])


def tolerance_of(case):
    return 5e-6 if case == "single" else 1e-12


@pytest.mark.parametrize("degree", [1, 2, 5, 9])
def test_the_pieces_are_scipys_b_splines(degree):
    knots, times = np.pad([0, 0.01, 0.3, 0.35, 2], degree, mode="edge"), np.linspace(0, 2, 401)
    expected = BSpline.design_matrix(times, knots, degree).toarray()
    np.testing.assert_allclose(Spline(knots, degree).matrix(times), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("count", [2, 3, 4, 5, 11])
def test_the_not_a_knot_spline_is_scipys_on_a_grid_of_any_length(count):
    grid, times = np.linspace(0, 1, count) ** 2, np.linspace(0, 1, 50)
    spline = Spline.not_a_knot(grid)
    found = spline.matrix(times) @ np.linalg.inv(spline.matrix(grid))
    np.testing.assert_allclose(found, CubicSpline(grid, np.eye(count))(times), rtol=0, atol=1e-12)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "case", [*list(CASES)[:4], *(pytest.param(case, marks=pytest.mark.slow) for case in list(CASES)[4:])]
)
def test_the_kernel_is_the_torch_module_at_shared_and_own_times(case):
    surrogate, rng = random_surrogate(case), np.random.default_rng(2)
    requests = [(1, [3.0]), (35, surrogate.times), (2, surrogate.times), (19, rng.uniform(0, 3, (19, 5)))]
    requests += [(19, rng.uniform(0, 3, (19, n_times))) for n_times in (1, 21)]
    if case in ("softmax", "single", "wide"):  # These need several plans, and several groups of blocks.
        requests.append((275, np.linspace(0, 3, 9 if case == "wide" else 1300)))
    for count, times in requests:
        inputs = rows(count)
        expected = surrogate.predict(inputs, times, backend="torch")
        found = surrogate.predict(inputs, times, backend="native")
        assert_agree(found, expected, tolerance_of(case))
        assert_agree(surrogate.predict(inputs, times, backend="native", dtype=np.float32), found, 1e-7)
        estimates = surrogate.error(inputs[:35], times, backend="native")
        np.testing.assert_allclose(estimates, surrogate.error(inputs[:35], times, backend="torch"), rtol=1e-3)
        if case in WITH_INVARIANT:
            assert np.all(np.abs(found.sum(axis=2) - 9 - inputs[:, :1] / 2) < 1e-14 * np.abs(found).sum(axis=2))

    inputs = rows(19)
    inputs[1::7, 1] = 2.5  # The polynomial's arguments are clamped here, as are the times beyond the knots.
    for times in (np.linspace(-0.2, 3.5, 7), rng.uniform(-0.2, 3.5, (19, 2))):
        found, expected = (surrogate.predict(inputs, times, backend=backend) for backend in ("native", "torch"))
        assert_agree(found, expected, 10 * tolerance_of(case))
        found, expected = (surrogate.error(inputs, times, backend=backend) for backend in ("native", "torch"))
        assert np.array_equal(np.isinf(found), np.isinf(expected)) and np.isinf(found[1]).all()


@pytest.mark.slow
@pytest.mark.parametrize(("case", "units"), [("single", UNITS[1:]), ("gp", UNITS[1:]), ("wide", [])])
def test_c_is_clean_and_right_on_every_vector_unit_and_under_the_sanitizer(case, units):
    surrogate, inputs = random_surrogate(case), rows(35)
    for name, text in surrogate_files(metadata_of(surrogate), weights_of(surrogate), "lilan").items():
        Path(name).write_text(text)
    Path("driver.c").write_text(DRIVER)
    for flags in [*units, SANITIZED]:
        run("cc", *STRICT, *flags, "driver.c", "surrogate.c", "-lm", "-o", "driver")
        for count, n_times in ((1, 1), (1, 27), (3, 2), (17, 1), (35, 27)):
            times = surrogate.times[-n_times:]
            status, states = drive(inputs[:count], times)
            assert status == 0
            assert_agree(states, surrogate.predict(inputs[:count], times, backend="torch"), tolerance_of(case))
    faults = [(9 * inputs, times), (inputs, 9 * times), (inputs * [np.nan, 1, 1], times), (inputs[:1], np.nan * times)]
    faults.append((inputs * [1, 1, 0.5], times))  # A choice must be an integer.
    assert [drive(*fault)[0] for fault in faults] == [1, 2, 4, 4, 1]


def test_robertson_keeps_its_accuracy_in_c_and_needs_no_torch(quick):
    surrogate = lilan.fit("robertson", [*quick, "baseline=polynomial", "data.train=512", "run_dir=run"])
    truth = lilan.Solver("robertson").predict(box(20), surrogate.times, rtol=1e-11, atol=1e-16)
    assert np.abs(surrogate.predict(box(20), backend="native") - truth).mean() < 5e-8
    python(
        "import sys; sys.modules['torch'] = None; import lilan\n"
        "from lilan.scaling.fields import example_inputs\n"
        f"for surrogate in map(lilan.load, ['run', {str(FIXTURES / 'v4' / 'process.safetensors')!r}]):\n"
        "    surrogate.predict(example_inputs(surrogate._metadata.scaling))"
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_earlier_releases_gaussian_process_with_fields_and_early_ends():
    surrogate = lilan.load(FIXTURES / "v4" / "process.safetensors")
    scaling, rng = metadata_of(surrogate).scaling, np.random.default_rng(0)
    inputs = example_inputs(scaling).repeat(37, axis=0)
    for column, scale in enumerate(scaling.inputs):
        inputs[:, column] = (
            rng.integers(0, scale.options, 37) if scale.options else rng.uniform(scale.low, scale.high, 37)
        )
    start, end = surrogate.times[[0, -1]]
    for times in (surrogate.times, np.linspace(start, end, 300), rng.uniform(start, end, (37, 3))):
        for call, rtol in ((surrogate.predict, 1e-5), (surrogate.error, 1e-3)):
            expected = call(inputs, times, backend="torch")
            assert np.isnan(expected).any()
            np.testing.assert_allclose(call(inputs, times, backend="native"), expected, rtol=rtol, atol=1e-6)


@pytest.mark.parametrize("baseline", ["polynomial", "gaussian_process"])
def test_a_field_is_shifted_back_to_its_phase(baseline, quick):
    surrogate = lilan.fit(wave, [*quick, f"baseline={baseline}"])
    inputs = wave.sample(Sampling(19, 1, 1), "train")
    assert metadata_of(surrogate).scaling.field.shift == "phase"
    for times in (surrogate.times, np.random.default_rng(0).uniform(0, 2, (19, 3))):
        found, expected = (surrogate.predict(inputs, times, backend=backend) for backend in ("native", "torch"))
        assert_agree(found, expected, 2e-6)  # PyTorch takes the phase in float32.


@pytest.mark.slow
@pytest.mark.parametrize("case", ["softmax", "gp"])
def test_onnx_computes_in_float64_with_free_axes(case):
    surrogate = random_surrogate(case)
    session = open_session(onnx_model(surrogate), 1)
    for count, times in ((1, surrogate.times[-1:]), (19, surrogate.times[3:8]), (2, surrogate.times)):
        found = session.run(None, {"inputs": rows(count), "times": times})[0]
        assert_agree(found, surrogate.predict(rows(count), times, backend="torch"), 1e-11)


@pytest.mark.parametrize(
    ("case", "name", "change", "words"),
    [
        ("mixed", "factors", lambda array: array + 1, "factor"),
        ("mixed", "factors", lambda array: array - 1, "factor"),
        ("mixed", "factors", lambda array: array / 2, "factor"),
        ("mixed", "knots", np.flip, "knots"),
        ("mixed", "loads", lambda array: array[:-1], "do not fit"),
        ("mixed", "basis", lambda array: array * np.nan, "not finite"),
        ("gp", "grid", np.zeros_like, "knots"),
        ("gp", "runs", np.transpose, "do not fit"),
    ],
)
def test_corrupt_arrays_are_refused_before_they_become_c(case, name, change, words):
    surrogate = random_surrogate(case)
    weights = weights_of(surrogate)
    with pytest.raises(InputError, match=words):
        Surrogate(metadata_of(surrogate), weights | {name: change(weights[name])}).predict(rows(1))


def test_copies_of_a_surrogate_share_their_arrays_until_the_last_is_gone():
    first, second = random_surrogate("mixed"), random_surrogate("mixed")
    expected, arrays = first.predict(rows(5)), weakref.ref(kernel_of(first).arrays)
    assert kernel_of(second).arrays is arrays()
    del first, second
    gc.collect()
    assert arrays() is None
    assert np.array_equal(random_surrogate("mixed").predict(rows(5)), expected)

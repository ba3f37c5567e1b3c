"""Prediction under signals with PCA fields and a failure region, from a file with random weights and bases."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from exported import SANITIZED, STRICT, run
from helpers import assert_agree, table
from toy_signals import histories

import lilan
from lilan.nets.architecture import DRIVEN, Architecture
from lilan.nets.build import build_network
from lilan.nets.error_network import ErrorNetwork
from lilan.saved.file import Metadata, write_surrogate
from lilan.scaling.error_measure import ErrorEstimate
from lilan.scaling.layout import FieldPCA, Layout
from lilan.scaling.signals import Driven
from lilan.scaling.small_network import SmallNetwork
from lilan.scaling.spec import InputScale, Scaling, StateScale, TimeScale

BACKENDS = pytest.mark.parametrize("backend", ["native", "torch"])
LAYOUT = Layout(
    shapes={"T": (7, 5), "power": (), "c": (19,)},  # Neither field fills whole vectors.
    pca={"T": FieldPCA(count=3, size=300.0, nonnegative=True), "c": FieldPCA(count=2, size=1e-3, log=True)},
)
INNER_NAMES = ["T#0", "T#1", "T#2", "power", "c#0", "c#1"]
BASES = {
    name: np.random.default_rng(index).normal(size=shape).astype(np.float32)
    for index, (name, shape) in enumerate({"basis.0": (3, 35), "basis.2": (2, 19)}.items())
}
FAILING_K = 1.85  # Runs fail where the input k is larger.


def input_scale(low, high):
    return InputScale(log=False, centre=(low + high) / 2, gain=2 / (high - low), low=low, high=high)


def save(path, layout):
    """Write the same random network, whose states are decoded by `layout` if there is one."""
    units, k = [300.0, 300.0, 300.0, 5.0, 1.0, 1.0], input_scale(0.5, 2)
    scaling = Scaling(
        time=TimeScale(kind="linear", start=0, end=20, delta=0.1, centre=10, gain=0.1),
        inputs=[k, input_scale(1, 2)],
        states=[StateScale(kind="linear", unit=unit) for unit in units],
        failures=SmallNetwork(weights=[[[1.0], [0.0]]], biases=[[(k.centre - FAILING_K) * k.gain]]),
        signals=[input_scale(0, 2)],
        of_signals=Driven(names=["u"], steps=(0.02, 0.4), duration=20),
    )
    sizes = {"n_features": 2, "n_outputs": 6, "n_signals": 1, "width": 12, "rate_width": 8, "latent": 5}
    architecture = Architecture(method=DRIVEN, log_rates=(0, 5), **sizes)
    estimate = ErrorEstimate(widths=(6, 6), trajectories=50, sizes=units, steady=[0.01] * 6, growing=[0.01] * 6)
    torch.manual_seed(0)
    tensors = build_network(architecture).state_dict() | ErrorNetwork(8, estimate.widths).state_dict()
    weights = {name: (tensor + 0.2 * torch.randn_like(tensor)).numpy() for name, tensor in tensors.items()}
    metadata = Metadata(
        architecture=architecture,
        scaling=scaling,
        input_names=["k", "total"],
        state_names=INNER_NAMES,
        times=np.linspace(0, 6, 25).tolist(),
        error_estimate=estimate,
        layout=layout,
    )
    write_surrogate(path, metadata, weights | (BASES if layout else {}))
    return path


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return save(tmp_path_factory.mktemp("fields") / "surrogate.safetensors", LAYOUT)


@pytest.fixture(scope="module")
def surrogate(file):
    return lilan.load(file)


@pytest.fixture(scope="module")
def inner(tmp_path_factory):
    return lilan.load(save(tmp_path_factory.mktemp("inner") / "surrogate.safetensors", None))


def safe_histories(count, n_times=25):
    inputs, times, u = histories(count, n_times)
    return inputs.clip(max=[1.8, 2]), times, {"u": u}


def decoded(inner, inputs, times, signals):
    """Decode the inner states in NumPy."""
    states = inner.predict(inputs, times, signals=signals, backend="torch", out_of_range="ignore")
    temperature, concentration = states[..., :3] @ BASES["basis.0"], states[..., 4:] @ BASES["basis.2"]
    return np.concatenate([temperature.clip(0), states[..., 3:4], 1e-3 * np.exp(concentration)], axis=2)


def assert_same_outputs(found, expected):
    """Compare each output to within a fraction of its largest value, since some of a field's values stay near zero."""
    assert found.shape == expected.shape
    for part in LAYOUT.parts():
        assert_agree(*(array[..., part.states].reshape(len(array), -1, 1) for array in (found, expected)))


@BACKENDS
def test_a_field_that_starts_at_zero_does_so_exactly(surrogate, backend):
    pca = LAYOUT.pca | {"T": LAYOUT.pca["T"].model_copy(update={"from_zero": True})}
    from_zero = lilan.load(save(Path("surrogate.safetensors"), LAYOUT.model_copy(update={"pca": pca})))
    inputs, times, signals = safe_histories(3)
    expected = surrogate.predict(inputs, times, signals=signals, backend="torch")
    assert expected[:, 0, :35].any()
    expected[:, 0, :35] = 0
    found = from_zero.predict(inputs, times, signals=signals, backend=backend)
    assert not found[:, 0, :35].any()
    assert_same_outputs(found, expected)


@BACKENDS
@pytest.mark.parametrize(("count", "n_times"), [(1, 41), (3, 2), (21, 25)])  # The kernel's lanes hold steps or cells.
def test_predictions_are_the_decoded_inner_states(surrogate, inner, backend, count, n_times):
    inputs, times, signals = safe_histories(count, n_times)
    expected, how = decoded(inner, inputs, times, signals), {"signals": signals, "backend": backend}
    assert 0 < np.mean(expected == 0) < 0.6
    for dtype in (np.float64, np.float32):
        assert_same_outputs(surrogate.predict(inputs, times, dtype=dtype, **how), expected)
    estimates = surrogate.error(inputs, times, **how)
    assert np.isfinite(estimates).all()
    np.testing.assert_allclose(estimates, inner.error(inputs, times, signals=signals, backend="torch"), rtol=0.02)

    cells, errors, u = surrogate.start(inputs, backend=backend), np.empty(count), signals["u"]
    found = [cells.advance(0, {"u": u[:, 0]})]
    found += [cells.advance(dt, {"u": now}, errors=errors) for dt, now in zip(np.diff(times).T, u.T, strict=False)]
    assert_same_outputs(np.stack(found, axis=1), expected)
    np.testing.assert_allclose(errors, estimates[:, -1], rtol=0.02)


def test_a_large_batch_is_shared_among_threads(surrogate, inner):
    inputs, times, signals = safe_histories(5000)
    found = surrogate.predict(inputs, times, signals=signals, threads=2)
    assert_same_outputs(found, decoded(inner, inputs, times, signals))


def test_the_module_is_differentiable_through_the_fields(surrogate, inner):
    inputs, times, signals = safe_histories(2)
    u = torch.tensor(signals["u"], requires_grad=True)
    states = surrogate.module(torch.tensor(inputs), torch.tensor(times), signals={"u": u})
    assert_same_outputs(states.detach().numpy(), decoded(inner, inputs, times, signals))
    states[0, -1, -1].backward()
    step = 0.01 * (np.arange(25) == 23)
    above, below = (decoded(inner, inputs, times, {"u": signals["u"] + shift})[0, -1, -1] for shift in (step, -step))
    assert u.grad[0, 23].item() == pytest.approx((above - below) / 0.02, rel=0.01)


@BACKENDS
def test_inputs_in_the_failure_region_are_out_of_range(surrogate, backend):
    inputs, times, signals = safe_histories(3)
    inputs[1, 0] = FAILING_K + 0.05
    assert surrogate.out_of_range(inputs, times, signals=signals).tolist() == [False, True, False]
    with pytest.warns(lilan.OutOfRangeWarning, match=r"rows \(1\).*runs failed at such inputs"):
        surrogate.predict(inputs, times, signals=signals, backend=backend)
    estimates = surrogate.error(inputs, times, signals=signals, backend=backend)
    assert np.isinf(estimates[1]).all() and np.isfinite(estimates[[0, 2]]).all()
    with pytest.raises(lilan.InputError, match="runs failed at such inputs"):
        surrogate.start(inputs, backend=backend, out_of_range="raise")


def simulate(p, times, signals):
    return {"T": np.full((len(times), 7, 5), p["k"]), "power": signals["u"], "c": np.ones((len(times), 19))}


def test_the_simulator_answers_rows_above_the_tolerance(surrogate, inner):
    problem = lilan.Simulator(simulate, {"k": (0.5, 2), "total": (1, 2)}, surrogate.times, signals={"u": (0, 2)})
    inputs, times, signals = safe_histories(2)
    inputs[1, 0] = FAILING_K + 0.05
    tolerance = 2 * surrogate.error(inputs, times, signals=signals)[0].max()
    found = surrogate.predict(inputs, times, signals=signals, tolerance=tolerance, problem=problem, threads=1)
    assert surrogate.handed_over.tolist() == [1]
    assert_same_outputs(found[:1], decoded(inner, inputs, times, signals)[:1])
    np.testing.assert_allclose(found[1, :, 34:36], np.column_stack([np.full(25, inputs[1, 0]), signals["u"][1]]))


def test_data_sets_plots_and_tables_hold_the_users_states(surrogate, file, cli):
    inputs, times, signals = [[1, 2]], [0, 0.5, 1], {"u": [1, 0.5, 0]}
    expected = surrogate.predict(inputs, times, signals=signals)
    found = surrogate.to_xarray(inputs, times, signals=signals)
    np.testing.assert_array_equal(found["T"], expected[..., :35].reshape(1, 3, 7, 5))
    assert {"T", "power", "c"} <= {axes.get_title() for axes in surrogate.plot().axes}
    Path("in.csv").write_text("t,u,k,total\n0,1,1,2\n0.5,0.5,1,2\n1,0,1,2\n")
    cli("predict", file, "in.csv", "-o", "out.csv", "--error")
    written = [[float(row[name]) for name in surrogate.state_names] for row in table("out.csv")]
    np.testing.assert_allclose(written, expected[0], rtol=1e-8)


DRIVER = """
#include <stdio.h>
#include <stdlib.h>
#include "surrogate.h"
/* The last of 21 cells lies in the failure region. Arrays have exact sizes, so that the sanitizer sees any overrun. */
int main(void) {
    const size_t n = 21;
    double *x = malloc(16 * n), *latents = malloc(8 * n * LILAN_N_LATENTS), *dt = malloc(8 * n), *u = malloc(8 * n);
    double *states = malloc(8 * n * LILAN_N_STATES), *estimates = malloc(8 * n);
    if (fread(x, 16, n, stdin) != n || lilan_start(x, n - 1, latents)) return 1;
    if (lilan_start(x, n, latents) != LILAN_INPUT_OUT_OF_RANGE) return 2;
    while (fread(dt, 8, n, stdin) && fread(u, 8, n, stdin)) {
        if (lilan_advance_checked(latents, n, dt, n, u, states, estimates, NULL)) return 3;
        fwrite(states, 8 * LILAN_N_STATES, n, stdout), fwrite(estimates, 8, n, stdout);
    }
    free(x), free(latents), free(dt), free(u), free(states), free(estimates);
    return 0;
}
"""


def test_the_export_decodes_fields_and_flags_failures(surrogate, inner, file, cli):
    cli("export", file, "-o", ".")
    Path("driver.c").write_text(DRIVER)
    run("cc", *STRICT, *SANITIZED, "driver.c", "surrogate.c", "-lm", "-o", "driver")
    inputs, times, signals = safe_histories(21)
    inputs[20, 0] = FAILING_K + 0.05
    steps = np.stack([np.diff(times).T, signals["u"].T[:-1]], axis=1)
    found = np.frombuffer(run("./driver", input=inputs.tobytes() + steps.tobytes())).reshape(24, -1)
    states, estimates = found[:, :-21].reshape(24, 21, -1).swapaxes(0, 1), found[:, -21:].T
    assert_same_outputs(states, decoded(inner, inputs, times, signals)[:, 1:])
    np.testing.assert_allclose(estimates, surrogate.error(inputs, times, signals=signals)[:, 1:], rtol=0.02)


@pytest.mark.skipif(not shutil.which("gfortran"), reason="there is no gfortran")
def test_the_examples_in_c_and_fortran_print_the_fields(inner, file, cli):
    cli("export", file, "-o", ".")
    run("cc", *STRICT, "-c", "surrogate.c", "-o", "kernel.o")
    run("cc", *STRICT, "example.c", "kernel.o", "-lm", "-o", "in_c")
    run("gfortran", "-std=f2008", "-Wall", "-Werror", "surrogate.f90", "example.f90", "kernel.o", "-o", "in_fortran")
    expected = decoded(inner, [[1.25, 1.5]], 0.25 * np.arange(11), {"u": 0.8 + 0.04 * np.arange(11)})[:, -1:]
    for program in ("./in_c", "./in_fortran"):
        assert_same_outputs(np.array(run(program).split(), float).reshape(1, 1, -1), expected)


def test_a_file_cannot_have_both_signals_and_end_times(tmp_path):
    ending = SmallNetwork(weights=[[[1.0], [0.0]]], biases=[[0.0]])
    with pytest.raises(ValueError, match="both signals and a network"):
        save(tmp_path / "bad.safetensors", LAYOUT.model_copy(update={"end_time_network": ending}))

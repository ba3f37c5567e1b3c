"""The Jacobians of a step, the differentiable step and its ONNX form, on random networks of every kind."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from exported import SANITIZED, STRICT, UNITS, run
from helpers import ROOT, run_example

import lilan
from lilan.nets.architecture import DRIVEN, GRU, Architecture
from lilan.nets.build import build_network
from lilan.saved.file import Metadata, write_surrogate
from lilan.scaling.layout import FieldPCA, Layout
from lilan.scaling.signals import Driven, HeldSignal, Patterns
from lilan.scaling.spec import InputScale, Invariant, Scaling, StateScale, TimeScale

pytestmark = pytest.mark.slow

SLOW = pytest.mark.slow
MIXED = [
    StateScale(kind="linear", unit=2.0, mean=0.5, spread=0.7, offset=3.0),
    StateScale(kind="log", unit=0.1, order=2),
    StateScale(kind="asinh", unit=0.5, from_zero=True),
    StateScale(kind="linear", unit=1.0, nonnegative=True),
    StateScale(kind="log", unit=0.3, spread=0.2, power=4),
    StateScale(kind="linear", unit=1.0),
]
FIELDS = Layout(
    shapes={"T": (7, 5), "power": (), "c": (19,)},  # Neither field fills whole vectors.
    pca={
        "T": FieldPCA(count=3, size=300.0, nonnegative=True, from_zero=True),
        "c": FieldPCA(count=2, size=1e-3, log=True),
    },
)
MODES = {"initial_modes": [(0.0, 2.0), (1.0, 4.0), (-1.0, 3.0), (2.0, 1.0)], "linear_paths": True}


def invariant(weights, adjusted):
    return Invariant(weights=weights, slopes=[2.0], constant=5.0, adjusted=adjusted)


# Each kind has its sizes, its states, their invariants and its layout.
KINDS = {
    "modes": (
        {"latent": 21, "layers": 3} | MODES | {"initial_modes": [*MODES["initial_modes"], (0.5, 0.0), (3.0, 5.0)]},
        MIXED,
        [invariant([1, 1, 1, 0, 0, 0], [0, 2]), invariant([0, 0, 0, 1, 2, 1], [3, 4, 5])],
        None,
    ),
    "fields": ({"latent": 8, "layers": 2} | MODES, 6 * [StateScale(kind="linear", unit=300.0, spread=0.3)], [], FIELDS),
    "softmax": (
        {"latent": 18, "layers": 6},
        [StateScale(kind="log", unit=1.0, mean=-9.0 * (index > 0)) for index in range(6)],
        [invariant([1, 2, 1, 1, 1, 3], list(range(6)))],
        None,
    ),
    "gru": ({"latent": 11, "method": GRU}, MIXED, [], None),
}


def save(path, kind):
    """Write a random surrogate with one input, a linear signal `u` and a logarithmic one `v`."""
    sizes, states, invariants, layout = KINDS[kind]
    linear = InputScale(log=False, centre=1, gain=1, low=0, high=2)
    patterns = Patterns(least_step=1e-3, held=[HeldSignal(index=1, tolerance=1)])
    scaling = Scaling(
        time=TimeScale(kind="linear", start=0, end=20, delta=0.1, centre=10, gain=0.1),
        inputs=[linear],
        states=states,
        invariants=invariants,
        signals=[linear, InputScale(log=True, centre=np.log(100), gain=0.4, low=10, high=1000)],
        of_signals=Driven(names=["u", "v"], steps=(0.02, 0.4), duration=20, patterns=patterns),
    )
    common = {"method": DRIVEN, "n_features": 1, "n_outputs": 6, "n_signals": 2, "width": 13, "rate_width": 5}
    architecture, rng = Architecture(log_rates=(-1, 6), **common | sizes), np.random.default_rng(0)
    torch.manual_seed(0)
    tensors = build_network(architecture).state_dict()
    weights = {name: (tensor + 0.1 * torch.randn_like(tensor)).numpy() for name, tensor in tensors.items()}
    if layout:
        weights |= {
            name: rng.normal(size=shape).astype("f") for name, shape in (("basis.0", (3, 35)), ("basis.2", (2, 19)))
        }
        weights["basis.2"] /= 300
    names = {"input_names": ["k"], "state_names": list("abcdef")}
    write_surrogate(
        path, Metadata(architecture=architecture, scaling=scaling, times=[0, 1], layout=layout, **names), weights
    )
    return path


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("random")
    return {kind: save(folder / f"{kind}.safetensors", kind) for kind in KINDS}


def under_way(surrogate, count, backend="auto"):
    """Return a stream, of which one cell is still at its start, and a step that is 0, tiny or huge in some cells."""
    rng = np.random.default_rng(count)
    cells = surrogate.start(
        rng.uniform(1, 2, (count, len(surrogate.input_names))), backend=backend, out_of_range="ignore"
    )
    signals = {"u": rng.uniform(0, 2, count), "v": 10 ** rng.uniform(1, 3, count)}
    signals = {name: signals[name] for name in surrogate.signal_names}
    cells.advance(0.7 * (np.arange(count) != 1), signals)
    dt = 10 ** rng.uniform(-2, 0.5, count)
    dt[1:5] = [0, 0, 1e-7, 1e30][: count - 1]
    return cells, dt, {name: np.roll(values, 1) for name, values in signals.items()}


def by_autograd(surrogate, latent, dt, signals):
    """Differentiate `module.step` in reverse mode, one result at a time."""
    n = surrogate.module.driven.architecture.latent
    rows, values = (
        torch.tensor(latent, requires_grad=True),
        torch.tensor(np.array([*signals.values()]), requires_grad=True),
    )
    after, states = surrogate.module.step(rows, dt, dict(zip(signals, values, strict=True)))
    matrices = []
    for results in (after[:, :n], states):
        slopes = [torch.autograd.grad(one.sum(), (rows, values), retain_graph=True) for one in results.unbind(1)]
        matrices += [np.stack([one[:, :n] for one, _ in slopes], 1), np.stack([one.T for _, one in slopes], 1)]
    return matrices


def assert_close(found, expected, tolerance=1e-4):
    """Compare each cell's matrices to within a fraction of their largest entries."""
    for name, one, other in zip("ABCD", found, expected, strict=True):
        assert one.shape == other.shape
        sizes = np.abs(other).max(axis=(1, 2)) + 1e-6 * np.abs(other).max()
        assert (np.abs(one - other).max(axis=(1, 2)) / sizes).max() < tolerance, name


@pytest.mark.parametrize("kind", ["modes", *(pytest.param(kind, marks=SLOW) for kind in list(KINDS)[1:])])
def test_the_jacobians_are_autograds_and_the_cells_stay(files, kind):
    surrogate = lilan.load(files[kind])
    for count, backend in ((1, "native"), (19, "native"), (6, "torch")):
        cells, dt, signals = under_way(surrogate, count, backend)
        before = cells.latent
        assert_close(cells.jacobians(dt, signals), by_autograd(surrogate, before, dt, signals))
        assert np.array_equal(cells.latent, before)
        after, states = surrogate.module.step(before, dt, signals)
        expected, n = cells.advance(dt, signals), surrogate.module.driven.architecture.latent
        np.testing.assert_allclose(states, expected, rtol=1e-3, atol=1e-5 * np.abs(expected).max())
        np.testing.assert_allclose(after[:, : n + 1], cells.latent[:, : n + 1], atol=1e-5)


@pytest.mark.parametrize("name", ["exchange", pytest.param("gru", marks=SLOW)])
def test_a_released_surrogates_jacobians_are_its_central_differences(name):
    cells, dt, signals = under_way(lilan.load(ROOT / f"tests/fixtures/v5/{name}.safetensors"), 9)
    found, saved, h = cells.jacobians(dt, signals), cells.latent, 1e-2
    n, slopes = found.A.shape[1], []
    for shift in h * np.eye(n + 1):
        ends = []
        for sign in (1, -1):
            cells.latent = saved + sign * np.pad(shift[:n], (0, saved.shape[1] - n))
            states = cells.advance(dt, {"u": signals["u"] + sign * shift[n]})
            ends.append(np.hstack([cells.latent[:, :n], states]))
        slopes.append((ends[0] - ends[1]) / (2 * h))
    np.testing.assert_allclose(np.block([[found.A, found.B], [found.C, found.D]]), np.stack(slopes, 2), atol=2e-3)


def test_shared_arguments_threads_no_cells_and_bad_arguments(files):
    surrogate, signals = lilan.load(files["modes"]), {"u": 1.0, "v": 50.0}
    cells = under_way(surrogate, 3000)[0]
    each = cells.jacobians(np.full(3000, 0.1), {name: np.full(3000, one) for name, one in signals.items()}, threads=1)
    assert all(map(np.array_equal, cells.jacobians(0.1, signals, threads=2), each))
    for backend in ("native", "torch"):
        assert surrogate.start(np.empty((0, 1)), backend=backend).jacobians(0.1, signals).C.shape == (0, 6, 21)
    latent = cells.latent
    for dt, given, words in [
        (-1, signals, "negative"),
        (0.1, signals | {"u": np.nan}, "(?i)nan"),
        (0.1, {"u": 1}, "v"),
        ([0.1, 0.2], signals, "each of 3000 cells"),
    ]:
        with pytest.raises(lilan.InputError, match=words):
            cells.jacobians(dt, given)
        with pytest.raises(lilan.InputError, match=words):
            surrogate.module.step(latent, dt, given)
    with pytest.raises(lilan.InputError, match=r"Give \(N, 29\)"):
        surrogate.module.step(latent[:, :21], 0.1, signals)


@pytest.mark.filterwarnings("ignore:`torch.jit.script`")
def test_steps_of_the_module_are_its_history_with_the_same_gradients(files):
    module, found = lilan.load(files["modes"]).module, []
    for is_stepped in (True, False):
        inputs, u, dt = (torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in ([[1.2]], [1, 0.2, 2], 0.3))
        latent, states = module.start(inputs), module(inputs, dt * torch.arange(3), {"u": u, "v": 30.0})[:, -1]
        for k in range(2 * is_stepped):
            latent, states = module.step(latent, dt, {"u": u[k], "v": 30.0})
        found.append(torch.cat([one.ravel() for one in (states, *torch.autograd.grad(states[0, 1], (inputs, u, dt)))]))
    torch.testing.assert_close(*found, rtol=1e-4, atol=1e-7)
    slope = torch.func.jacfwd(lambda u: module.step(latent.detach(), 0.3, {"u": u, "v": 30.0})[1])(u[0].detach())
    cells = lilan.load(files["modes"]).start([[1.2]])
    np.testing.assert_allclose(slope, cells.jacobians(0.3, {"u": 1, "v": 30}).D[:, :, 0], rtol=1e-3, atol=1e-6)


def test_a_step_of_zero_gives_the_direct_response_to_the_next_signals(files):
    surrogate, now = lilan.load(files["modes"]), {"u": 0.5, "v": 50.0}
    below, above, cells = (under_way(surrogate, 1)[0] for _ in range(3))
    ends = [one.advance(0.2, now, next_signals=now | {"u": u}) for one, u in ((below, 1.49), (above, 1.51))]
    cells.advance(0.2, now)
    a, b, _, d = cells.jacobians(0, now | {"u": 1.5})
    assert np.array_equal(a[0], np.eye(21)) and not b.any()
    np.testing.assert_allclose(d[:, :, 0], (ends[1] - ends[0]) / 0.02, atol=1e-3 * np.abs(d).max())


def test_python_needs_no_torch_for_them(files):
    script = f"import lilan, sys; lilan.load({str(files['modes'])!r}).start([[1]]).jacobians(1, dict(u=1, v=50))"
    subprocess.run([sys.executable, "-c", f"{script}; assert 'torch' not in sys.modules"], check=True)


DRIVER = """
#include <stdio.h>
#include <stdlib.h>
#include "surrogate.h"
/* Each matrix comes from a call of its own. The sizes are exact, so that the sanitizer sees any slip. */
int main(void) {
    const size_t n = 19, rows[] = {LILAN_N_DYNAMIC, LILAN_N_STATES}, columns[] = {LILAN_N_DYNAMIC, LILAN_N_SIGNALS};
    double *latents = malloc(8 * n * LILAN_N_LATENTS), dt[19], u[38], back = -1;
    if (!fread(latents, 8 * LILAN_N_LATENTS, n, stdin) || !fread(dt, 8, n, stdin) || !fread(u, 16, n, stdin)) return 1;
    if (lilan_jacobians(latents, n, &back, 1, u, NULL, NULL, NULL, NULL) != LILAN_BAD_DT) return 2;
    if (lilan_jacobians(latents, n, dt, 2, u, NULL, NULL, NULL, NULL) != LILAN_BAD_DT) return 3;
    for (int k = 0; k < 4; k++) {
        double *m[4] = {NULL, NULL, NULL, NULL};
        m[k] = malloc(8 * n * rows[k / 2] * columns[k % 2]);
        if (lilan_jacobians(latents, n, dt, n, u, m[0], m[1], m[2], m[3])) return 4;
        fwrite(m[k], 8 * n, rows[k / 2] * columns[k % 2], stdout);
        free(m[k]);
    }
    free(latents);
    return 0;
}
"""
FORTRAN = """
program main
  use, intrinsic :: iso_c_binding, only: c_double, c_size_t
  use lilan_surrogate
  real(c_double) :: latents(lilan_n_latents, 1), a(lilan_n_dynamic, lilan_n_dynamic, 1), b(2, lilan_n_dynamic, 1)
  real(c_double) :: c(lilan_n_dynamic, lilan_n_states, 1), d(2, lilan_n_states, 1)
  if (lilan_start([1d0], 1_c_size_t, latents) /= 0) error stop
  if (lilan_jacobians(latents, 1_c_size_t, [0.5d0], 1_c_size_t, [1d0, 50d0], a, b, c, d) /= 0) error stop
  print *, a(1, 8, 1), b(2, 3, 1), c(4, 2, 1), d(2, 5, 1)
end program
"""


@SLOW
@pytest.mark.parametrize(("kind", "flags"), [("fields", [*SANITIZED, "-O0"]), ("modes", UNITS[-1])])
def test_the_export_gives_the_same_in_c_and_fortran(files, cli, kind, flags):
    surrogate = lilan.load(files[kind])
    cli("export", files[kind], "-o", ".")
    Path("driver.c").write_text(DRIVER)
    run("cc", *STRICT, *flags, "-c", "surrogate.c", "-o", "kernel.o")
    run("cc", *STRICT, *flags, "driver.c", "kernel.o", "-lm", "-o", "driver")
    cells, dt, signals = under_way(surrogate, 19)
    output = np.frombuffer(
        run("./driver", input=b"".join(map(np.ndarray.tobytes, (cells.latent, dt, np.transpose([*signals.values()])))))
    )
    expected = cells.jacobians(dt, signals)
    parts = np.split(output, np.cumsum([matrix.size for matrix in expected])[:-1])
    assert_close([part.reshape(matrix.shape) for part, matrix in zip(parts, expected, strict=True)], expected)
    if kind == "modes" and shutil.which("gfortran"):
        Path("main.f90").write_text(FORTRAN)
        run("gfortran", "-std=f2008", "-Wall", "-Werror", "surrogate.f90", "main.f90", "kernel.o", "-o", "main")
        a, b, c, d = surrogate.start([[1]]).jacobians(0.5, {"u": 1, "v": 50})
        wanted = [a[0, 7, 0], b[0, 2, 1], c[0, 1, 3], d[0, 4, 1]]
        np.testing.assert_allclose(np.array(run("./main").split(), float), wanted, rtol=1e-3)


@SLOW
@pytest.mark.parametrize("kind", ["fields", "gru"])
def test_onnx_steps_as_a_stream_does(files, cli, kind):
    onnxruntime = pytest.importorskip("onnxruntime")
    cli("export", files[kind], "--format", "onnx", "-o", ".")
    start, step = (onnxruntime.InferenceSession(name) for name in ("start.onnx", "surrogate.onnx"))
    for count in (1, 7):
        inputs, (_, dt, signals) = np.full((count, 1), 1.3), under_way(lilan.load(files[kind]), count)
        (latent,), cells = (
            start.run(None, {"inputs": inputs}),
            lilan.load(files[kind]).start(inputs, out_of_range="ignore"),
        )
        for _ in range(3):
            latent, states = step.run(None, {"latent": latent, "dt": dt, "signals": np.transpose([*signals.values()])})
            expected = cells.advance(dt, signals)
            np.testing.assert_allclose(states, expected, rtol=1e-3, atol=1e-5 * np.abs(expected).max())


@SLOW
def test_the_controller_holds_the_true_tanks_at_each_setpoint(quick):
    lines = run_example("controller", *quick, "hparams.steps=300").splitlines()[-3:]
    for line, wanted in zip(lines, (0.6, 1.2, 0.8), strict=True):
        assert float(line.partition("the true level is ")[2].split()[0]) == pytest.approx(wanted, abs=0.02)

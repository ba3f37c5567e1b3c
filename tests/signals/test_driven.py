"""Surrogates of signals, from training to Python, the command line, C and Fortran."""

import pickle
import shutil
import tracemalloc
import warnings
from pathlib import Path

import h5py
import lightning
import numpy as np
import pytest
import torch
from exported import SANITIZED, STRICT, UNITS, run
from helpers import REPORT, ROOT, assert_agree, finish, metrics, run_example, start, table, weights
from toy_signals import exchange, exchange_solution, histories, tank, tank_level

import lilan

TOY = ["problem=custom", f"problem.source={ROOT}/tests/toy_signals.py:exchange"]
BACKENDS = pytest.mark.parametrize("backend", ["native", "torch"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory, quick):
    folder = tmp_path_factory.mktemp("exchange")
    sizes = ["hparams.steps=700", "hparams.layers=2", "hparams.latent=10", "hparams.batch_size=24", "data.train=160"]
    lilan.fit(exchange, [*quick, REPORT, *sizes, "data.val=48", "data.test=48", f"run_dir={folder}"])
    return folder


@pytest.fixture(scope="module")
def surrogate(folder):
    return lilan.load(folder)


def test_it_follows_new_histories_that_are_finer_coarser_and_longer(surrogate, folder):
    inputs, times, u = histories(20, n_times=400)
    for scale in (1, 0.1, 10):
        found = surrogate.predict(inputs, scale * times, signals={"u": u}, out_of_range="ignore")
        assert np.abs(found - exchange_solution(inputs, scale * times, u)).mean() < 0.015
        np.testing.assert_allclose(found.sum(axis=2), inputs[:, 1:].repeat(400, 1), rtol=1e-13)
    assert surrogate.out_of_range(inputs, times, signals={"u": u}).mean() < 0.3
    scores = metrics(folder)
    assert max(scores[f"test/{name}_error"] for name in ("relative", "finer", "longer")) < 0.02
    assert 0.85 < scores["test/bound_coverage"] <= 1 and "A longer run" in (folder / "report.html").read_text()


@pytest.mark.filterwarnings("ignore::lilan.OutOfRangeWarning")
@pytest.mark.parametrize("count", [1, 3, 21])
def test_every_way_to_predict_gives_the_same(surrogate, count):
    inputs, times, u = histories(count)
    u[0, 9] = 2.5
    expected, bounds = (call(inputs, times, signals={"u": u}) for call in (surrogate.predict, surrogate.error))
    assert np.isfinite(bounds[0, :10]).all() and np.isinf(bounds[0, 10])
    assert_agree(surrogate.predict(inputs, times, signals={"u": u}, backend="torch"), expected)
    assert_agree(surrogate.predict(inputs, times, signals={"u": u}, dtype=np.float32), expected, 1e-7)
    assert_agree(
        surrogate.module(*map(torch.tensor, (inputs, times)), signals={"u": torch.tensor(u)}).numpy(), expected
    )
    np.testing.assert_allclose(surrogate.error(inputs, times, signals={"u": u}, backend="torch"), bounds, rtol=0.02)
    for backend, tolerance in (("native", 1e-7), ("torch", 3e-5)):
        cells, errors = surrogate.start(inputs, backend=backend), np.empty(count)
        found = [cells.advance(0, {"u": u[:, 0]})]
        found += [cells.advance(dt, {"u": now}, errors=errors) for dt, now in zip(np.diff(times).T, u.T, strict=False)]
        assert_agree(np.stack(found, axis=1), expected, tolerance)
        np.testing.assert_allclose(errors, bounds[:, -1], rtol=0.02)


def test_gradients_by_signals_inputs_and_times_are_the_exact_solutions(surrogate):
    arrays = [array[:, :6].copy() for array in histories(1)]
    tensors = [torch.tensor(array, requires_grad=True) for array in arrays]
    surrogate.module(*tensors[:2], {"u": tensors[2]})[0, -1, 1].backward()
    for tensor, array in zip(tensors, arrays, strict=True):
        before = exchange_solution(*arrays)[0, -1, 1]
        array[0, -2] += 1e-6
        slope = (exchange_solution(*arrays)[0, -1, 1] - before) / 1e-6
        assert tensor.grad[0, -2].item() == pytest.approx(slope, rel=0.3, abs=0.01)


def test_latents_restore_cells_in_another_stream_and_memory_stays_flat(surrogate):
    cells, out = surrogate.start(histories(5)[0]), np.empty((5, 2))
    cells.advance(0.3, {"u": 1.5})
    other = pickle.loads(pickle.dumps(surrogate)).start([[1, 1]])
    other.latent = cells.latent[[4, 2]]
    np.testing.assert_array_equal(other.advance(0.1, {"u": 0.2}), cells.advance(0.1, {"u": 0.2})[[4, 2]])
    tracemalloc.start()
    for _ in range(3000):
        cells.advance(0.1, {"u": 1}, out=out)
    assert tracemalloc.get_traced_memory()[0] < 20_000
    tracemalloc.stop()
    steady = exchange_solution(histories(5)[0], [0, 1e3], [1, 1])[:, 1]
    np.testing.assert_allclose(cells.advance(1e200, {"u": 1}), steady, atol=0.03)


def test_a_slow_latent_moves_in_steps_below_a_floats_rounding(surrogate):
    fine, coarse = (
        surrogate.predict([[1, 1]], np.linspace(0, 2e-3, count), signals={"u": 1}, out_of_range="ignore")[0, -1]
        for count in (400_001, 11)
    )
    np.testing.assert_allclose(fine, coarse, atol=1e-5)


@BACKENDS
def test_a_refused_step_changes_nothing(surrogate, backend):
    cells = surrogate.start(histories(3)[0], backend=backend, out_of_range="raise")
    before, out = cells.latent, np.full((3, 2), 7.0)
    for dt, signals, words in [
        (0.1, {"u": [1, np.nan, 1]}, "u is nan"),
        ([0.1, -1e-9, 0.1], {"u": 1}, "negative"),
        (np.inf, {"u": 1}, "infinite"),
        (0.1, {}, "no column 'u'"),
        (0.1, None, "missing"),
        (0.1, {"u": 1, "v": 1}, "just u"),
        (0.1, {"u": [1, 1]}, "each of 3 cells"),
        (0.1, {"u": [1, 1, 2.1]}, r"u = 2.1 is outside \[0, 2\]"),
    ]:
        with pytest.raises(lilan.InputError, match=words):
            cells.advance(dt, signals, out=out)
        assert np.array_equal(cells.latent, before) and np.all(out == 7)
    with pytest.raises(lilan.InputError, match="not finite"):
        cells.latent = before * np.nan
    with pytest.warns(lilan.OutOfRangeWarning, match="signal") as caught:
        cells.advance(0.1, {"u": [1, 1, 2.1]}, out_of_range="warn")
    assert cells.flagged.tolist() == caught[0].message.rows.tolist() == [2]


def test_bad_histories_are_refused_and_the_solver_answers_those_out_of_range(surrogate, robertson_run):
    inputs, times, u = histories(3)
    for arguments, signals, words in [
        ((inputs, times[:, ::-1]), u, "go back"),
        ((inputs, times), u[:, 1:], "a value for each time"),
        ((inputs[:2], times), u, "2, 3 rows"),
        ((None, times), u, "inputs are missing"),
    ]:
        with pytest.raises(lilan.InputError, match=words):
            surrogate.predict(*arguments, signals={"u": signals})
    with pytest.raises(lilan.InputError, match="has none"):
        lilan.load(robertson_run).predict([[0.04, 3e7, 1e4]], signals={"u": 1})
    u[1, 3], inputs[2, 0] = 3, 5
    with pytest.warns(lilan.OutOfRangeWarning, match="k = 5 is outside.*u = 3 is outside"):
        found = surrogate.predict(inputs, times, signals={"u": u}, out_of_range="solve", problem=exchange)
    assert surrogate.handed_over.tolist() == [1, 2]
    np.testing.assert_allclose(found[1:], exchange_solution(inputs, times, u)[1:], atol=1e-6)
    found = surrogate.predict(inputs, times, signals={"u": u}, tolerance=1e-7, problem=exchange)
    np.testing.assert_allclose(found, exchange_solution(inputs, times, u), atol=1e-6)


def test_a_tank_that_is_drained_further_or_for_longer_is_flagged(quick):
    surrogate = lilan.fit(tank, [*quick, "hparams.steps=400", "data.runs=96", "hparams.batch_size=16"])
    times, gentle = tank.times, np.linspace(0, 1, 17)
    found = surrogate.to_xarray(None, times, signals={"outflow": gentle}, out_of_range="raise")
    np.testing.assert_allclose(found["level"][0], tank_level(times, gentle), atol=0.02)
    assert found["pressures"].shape == (1, 17, 2)
    for backend in ("native", "torch"):
        with pytest.warns(lilan.OutOfRangeWarning, match="where no training run went"):
            surrogate.predict(None, times, signals={"outflow": 2}, backend=backend)
        with pytest.warns(lilan.OutOfRangeWarning, match="not seen to forget"):
            surrogate.predict(None, 4 * times, signals={"outflow": 0}, backend=backend)
    with pytest.warns(lilan.OutOfRangeWarning):
        found = surrogate.predict(None, 4 * times, signals={"outflow": 0.1}, out_of_range="solve", problem=tank)
    np.testing.assert_allclose(found[0, :, 0], 1 - times / 50)


def test_predict_takes_tables_of_signals(surrogate, folder, cli, refused):
    def states(*arguments):
        cli("predict", folder, *arguments, "-o", "out.csv", "--overwrite")
        return [[float(row[name]) for name in "AB"] for row in table("out.csv")]

    first = surrogate.predict([[1, 2]], [0, 0.5, 1], signals={"u": [1, 0.5, 0]})[0]
    second = surrogate.predict([[1.5, 1]], [2, 3], signals={"u": [2, 2]})[0]
    Path("long.csv").write_text(
        "Run;Time [s];U (V);k;total\n=a;0;1;1;2\nb;2;2;1,5;1\n=a;0,5;0,5;1;2\n=a;1;0;1;2\nb;3;2;1,5;1\n"
    )
    np.testing.assert_allclose(states("long.csv", "--error"), np.vstack([first, second]), atol=1e-10)
    assert [row["trajectory"] for row in table("out.csv")] == ["'=a"] * 3 + ["b"] * 2
    Path("inputs.csv").write_text("total,k\n2,1\n2,1\n")
    Path("u.csv").write_text("volts\n1\n0.5\n0\n")
    found = states("inputs.csv", "--signals", "u.csv", "--times", "0,0.5,1", "--column", "u=volts")
    np.testing.assert_allclose(found, np.vstack([first, first]), atol=1e-10)
    for text, words in [
        ("t,u,k,total\n0,1,1,1\n2,1,1,1\n1,1,1,1\n", "line 4: the time 1 comes after 2"),
        ("t,u,k,total\n0,1,1,1\n1,,1,1\n", "line 3, column 'u'"),
        ("t,k,total\n0,1,1\n", "no column 'u'"),
        ("u,k,total\n0,1,1\n", "no column of times"),
        ("time (kg),u,k,total\n0,1,1,1\n", "kg cannot be converted to s"),
        ("t,u,k,total\n[s],[mA],[-],[-]\n0,1,1,1\n", "in mA"),
        ("run,t,u,k,total\n1,0,1,1,1\n1,1,1,2,1\n", "k changes within a history"),
        ("t,u,k,total\n0,5,1,1\n1,1,1,1\n", "from line 2, are outside"),
    ]:
        Path("bad.csv").write_text(text)
        assert words in refused("predict", folder, "bad.csv", "-o", "bad.npz", "--out-of-range", "raise")
        assert not Path("bad.npz").exists()


def test_predict_converts_units_and_pairs_inputs_with_histories_by_label(surrogate, folder, cli, refused):
    Path("u.csv").write_text("run,time [ms],u\n-,-,[mV]\n1.1,0,1000\n1.1,500,0\n1.10,0,500\n1.10,1000,0\n")
    Path("inputs.csv").write_text("run,k,total\n1.10,1.5,1\n1.1,1,2\n")
    assert "time from ms to s" in cli("predict", folder, "inputs.csv", "--signals", "u.csv", "-o", "out.csv")
    expected = surrogate.predict([[1, 2], [1.5, 1]], [[0, 0.5], [0, 1]], signals={"u": [[1, 0], [0.5, 0]]})
    found = [[float(row[name]) for name in "AB"] for row in table("out.csv")]
    np.testing.assert_allclose(found, expected.reshape(4, 2), atol=1e-10)
    Path("inputs.csv").write_text("run,k,total\n1.2,1.5,1\n1.1,1,2\n")
    assert "no row for the history '1.10'" in refused(
        "predict", folder, "inputs.csv", "--signals", "u.csv", "-o", "b.csv"
    )


def test_only_arrays_are_padded_to_the_longest_history(surrogate, folder, cli, refused, monkeypatch):
    lengths = [2, 2, 2, 9, 3]
    rows = [f"{cell},{step / 10},{cell / 4},1,1\n" for cell, length in enumerate(lengths) for step in range(length)]
    Path("in.csv").write_text("run,t,u,k,total\n" + "".join(rows))
    expected = np.full((5, 9, 3), np.nan)
    for cell, length in enumerate(lengths):
        times = np.arange(length) / 10
        states = surrogate.predict([[1, 1]], times, signals={"u": cell / 4}, out_of_range="ignore")[0]
        expected[cell, :length] = np.column_stack([times, states])
    monkeypatch.setattr("lilan.surrogate.streams.PADDED_VALUES", 40)
    for name, opened in (("out.npz", np.load), ("out.h5", h5py.File)):
        cli("predict", folder, "in.csv", "-o", name, "--error")
        with opened(name) as file:
            np.testing.assert_allclose(np.dstack([file["times"], file["states"]]), expected, atol=1e-6)
    monkeypatch.setattr("lilan.cli.predict.MAX_HISTORY_VALUES", 40)
    assert "Write a .csv file" in refused("predict", folder, "in.csv", "-o", "large.npz")
    cli("predict", folder, "in.csv", "-o", "out.csv")
    found = np.loadtxt("out.csv", delimiter=",", skiprows=1)[:, 1:]
    np.testing.assert_allclose(found, expected[np.isfinite(expected[..., 0])], atol=1e-6)


def test_histories_and_streams_refuse_durations(surrogate):
    steps = np.array([0, 1], "timedelta64[ms]")
    with pytest.raises(lilan.InputError, match="durations"):
        surrogate.predict([[1, 1]], steps, signals={"u": 1})
    with pytest.raises(lilan.InputError, match="durations"):
        surrogate.start([[1, 1]]).advance(steps[1], {"u": 1})


DRIVER = """
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include "surrogate.h"
/* 21 cells take 24 steps, after some that must be refused. Exact sizes, so that the sanitizer sees any slip. */
int main(void) {
    const size_t n = 21;
    double *x = malloc(16 * n), *latents = malloc(8 * n * LILAN_N_LATENTS), *dt = malloc(8 * n), *u = malloc(8 * n);
    double *states = malloc(16 * n), *bounds = malloc(8 * n), back = -1, nan = NAN;
    unsigned char *flags = malloc(n);
    if (fread(x, 16, n, stdin) != n || lilan_start(x, n, latents)) return 1;
    while (fread(dt, 8, n, stdin) && fread(u, 8, n, stdin)) {
        if (lilan_advance(latents, n, &back, 1, u, states) != LILAN_BAD_DT) return 2;
        if (lilan_advance(latents, n, dt, 2, u, states) != LILAN_BAD_DT) return 3;
        if (lilan_advance(latents, n, &nan, 1, u, NULL) != LILAN_NOT_FINITE) return 4;
        const int status = lilan_advance_checked(latents, n, dt, n, u, states, bounds, flags);
        if ((u[20] > 2) != !!(status & flags[20] & LILAN_SIGNAL_OUT_OF_RANGE)) return 5;
        fwrite(states, 16, n, stdout);
    }
    free(x), free(latents), free(dt), free(u), free(states), free(bounds), free(flags);
    return 0;
}
"""


@pytest.mark.parametrize(
    "flags", [SANITIZED, pytest.param(UNITS[-1], marks=pytest.mark.slow)], ids=["checked", "plain"]
)
def test_the_export_steps_cells_as_python_does(surrogate, folder, cli, flags):
    cli("export", folder, "-o", ".")
    Path("driver.c").write_text(DRIVER)
    run("cc", *STRICT, *flags, "driver.c", "surrogate.c", "-lm", "-o", "driver")
    inputs, times, u = histories(21)
    u[20, 4] = 2.2
    steps = np.stack([np.diff(times).T, u.T[:-1]], axis=1)
    found = np.frombuffer(run("./driver", input=inputs.tobytes() + steps.tobytes())).reshape(24, 21, 2)
    assert_agree(found.swapaxes(0, 1), surrogate.predict(inputs, times, signals={"u": u}, out_of_range="ignore")[:, 1:])


@pytest.mark.skipif(not shutil.which("gfortran"), reason="there is no gfortran")
def test_the_examples_in_c_and_fortran_agree_with_python(surrogate, folder, cli):
    cli("export", folder, "-o", ".", "--prefix", "a_prefix_of_thirty_two_letters__")
    run("cc", *STRICT, "-c", "surrogate.c", "-o", "kernel.o")
    run("cc", *STRICT, "example.c", "kernel.o", "-lm", "-o", "in_c")
    run("gfortran", "-std=f2008", "-Wall", "-Werror", "surrogate.f90", "example.f90", "kernel.o", "-o", "in_fortran")
    expected = surrogate.predict([[1.25, 1.5]], 0.25 * np.arange(11), signals={"u": 0.8 + 0.04 * np.arange(11)})[0, -1]
    for program in ("./in_c", "./in_fortran"):
        np.testing.assert_allclose(np.array(run(program).split(), float), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ([*TOY, "baseline=node"], "baseline=node cannot take signals"),
        ([*TOY, "baseline=gaussian_process"], "cannot take signals"),
        ([*TOY, "variant=independent"], "variant=independent cannot take signals"),
        ([*TOY, "hparams.time_stride=2"], "means nothing with signals"),
        ([*TOY, "data.shortest_step=1"], "below those"),
        (["baseline=gru"], "there are none here"),
        (["data.longest_step=1"], "there are none here"),
    ],
)
def test_what_cannot_take_signals_says_so(overrides, words, refused):
    assert words in refused("train", "hparams=smoke", *overrides)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_gru_learns_from_arrays_and_its_kernel_is_torchs(quick, cli):
    inputs, times, u = histories(40)
    states, sizes = exchange_solution(inputs, times, u), ["baseline=gru", "hparams.steps=100", "logger.report=false"]
    gru = lilan.fit(states=states, times=times, inputs=inputs, signals={"u": u}, overrides=[*quick, *sizes])
    assert np.abs(gru.predict(inputs, times, signals={"u": u}) - states).mean() < 0.25 * states.std()
    times[:, 3] = times[:, 2]
    native, plain = (gru.predict(inputs, times, signals={"u": u}, backend=name) for name in ("native", "torch"))
    assert_agree(native, plain)
    assert_agree(gru.module(torch.tensor(inputs), torch.tensor(times), {"u": u}).numpy(), plain)


def test_a_resumed_run_ends_with_the_same_weights(quick, cli):
    common = [*TOY, *quick, "hparams.schedule=constant", "hparams.warmup_steps=0", "test=false"]
    cli("train", *common, "run_dir=whole")
    cli("train", *common, "hparams.steps=10", "run_dir=parts")
    assert "from step 10" in cli("train", *common, "run_dir=parts", "resume=true")
    assert np.array_equal(weights("parts"), weights("whole"))
    assert lilan.load("parts").out_of_range([[1, 1]], [0, 9], signals={"u": [2, 2]}).shape == (1,)


@pytest.mark.slow
def test_two_ranks_a_sweep_dashboards_evaluate_and_benchmark_take_signals(quick, cli, folder, data_dir):
    common = [*TOY, *quick, "hparams.optimizer=adam", "hparams.validations=10"]
    output = finish(start("train", "-m", *common, "trainer=ddp", "logger=default", "run_dir=sweep", "seed=0"))
    cli("train", *common, "test=false", "run_dir=alone")
    (job,) = Path("sweep").glob("*/metrics.json")
    assert metrics(job.parent)["val/loss"] == pytest.approx(metrics("alone")["val/loss"], rel=1e-3), output
    cli("generate", *TOY, *quick, "data.path=data.h5")
    assert "test/longer_error" in cli("evaluate", folder, "data.h5", "-o", "scores")
    output = cli("benchmark", folder, "--problem", TOY[1].partition("=")[2], "--trajectories", 16, "-o", "timed")
    assert "One step of 16 cells" in output and "lilan.Solver" in output


@pytest.mark.slow
def test_a_users_own_trainer_takes_signals(quick):
    data = lilan.SurrogateDataModule(exchange, quick)
    module = lilan.SurrogateModule(data)
    with warnings.catch_warnings(action="ignore"):
        lightning.Trainer(max_steps=20, logger=False, enable_checkpointing=False).fit(module, datamodule=data)
    inputs, times, u = histories(2)
    found = module.eval()(torch.tensor(inputs), torch.tensor(times), {"u": u}).detach().numpy()
    assert_agree(module.save("run").predict(inputs, times, signals={"u": u}, out_of_range="ignore"), found)


@pytest.mark.slow
def test_the_transport_code_calls_lithiums_export(quick, cli):
    few = ["data.train=32", "data.val=2", "data.test=2", "data.audit=1", "hparams.steps=300", "test=false"]
    cli("train", "problem=cr_driven", *quick, *few, "run_dir=run")
    cli("export", "run", "-o", ".")
    run("cc", *STRICT, "-I.", ROOT / "examples" / "transport.c", "surrogate.c", "-lm", "-o", "transport")
    rows = np.loadtxt(run("./transport").decode().splitlines())
    np.testing.assert_allclose(rows[:, 2:6].sum(axis=1), 1, rtol=1e-3)
    assert rows[0, 1] > rows[-1, 1] and rows[0, 6] > rows[-1, 6] + 0.5  # the hot side is more highly charged


@pytest.mark.slow
def test_the_battery_follows_a_drive_cycle(quick):
    pytest.importorskip("pybamm")
    output = run_example("battery_cycle", *quick, "hparams.steps=300", "data.runs=8")
    assert float(output.partition("the voltage is ")[2].split()[0]) < 50

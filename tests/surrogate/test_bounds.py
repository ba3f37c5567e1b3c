"""The bound on the error, familiar inputs, the tolerance, and learning from misses."""

import ctypes
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from exported import STRICT, run
from helpers import CHAIN, FIXTURES, box, metrics, table
from toys import chain, chain_solution

import lilan
from lilan.nets.error_network import ErrorFeatures, ErrorNetwork
from lilan.scaling.error_measure import state_errors
from lilan.training.error_estimate import ObservedErrors, calibrate

V1 = FIXTURES / "v1"


def chain_inputs(count, seed=0):
    return np.random.default_rng(seed).uniform([1, 1], [2, 3], (count, 2))


@pytest.fixture(scope="module")
def chain_run(tmp_path_factory, quick):
    folder = tmp_path_factory.mktemp("bound")
    sizes = ["hparams.steps=600", "hparams.rounds=2", "data.val=64", "data.calibration=256"]
    lilan.fit(chain, [*quick, *sizes, "logger.report=true", f"run_dir={folder}"])
    return folder


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_the_bound_holds_at_its_rate_on_the_known_solution(chain_run, backend):
    surrogate, inputs = lilan.load(chain_run), chain_inputs(1000)
    truth, sizes = chain_solution(inputs, surrogate.times), np.array(surrogate._metadata.error_estimate.sizes)
    errors = state_errors(surrogate.predict(inputs, out_of_range="ignore"), truth, sizes).max(axis=2)
    bounds = surrogate.error(inputs, backend=backend)
    assert 0.92 < np.mean(errors <= bounds) < 0.98
    assert np.median(bounds) < 6 * np.median(errors)
    outside = surrogate.error([[1.5, 2], [9, 2]], [1, 99], backend=backend)
    assert np.isinf(outside).tolist() == [[False, True], [True, True]]


def test_the_run_adds_solves_and_reports_its_bound(chain_run):
    added = [np.load(file) for file in chain_run.glob("checkpoints/added-*.npz")]
    assert [len(one["inputs"]) for one in added] == [8, 8]
    np.testing.assert_allclose(added[0]["states"], chain_solution(added[0]["inputs"], chain.times), atol=1e-4)
    assert 0.8 < metrics(chain_run)["test/bound_coverage"] <= 1
    assert "fraction of the predictions within their error estimate" in (chain_run / "report.html").read_text()


def test_the_calibration_counts_trajectories_and_one_odd_one_does_not_decide_it():
    errors = np.random.default_rng(0).lognormal(size=(25, 80))
    errors[0] *= 1000
    network = ErrorNetwork(1, (2, 2)).requires_grad_(False)
    clues = ErrorFeatures(torch.zeros(25, 1), torch.zeros(25, 80), torch.ones(25, 80))
    assert calibrate(network, ObservedErrors(clues, torch.from_numpy(errors), np.arange(25))) == 25
    assert np.quantile(errors, 0.94) < network(clues)[0, 0] < np.quantile(errors[0], 0.1)


def test_the_solver_answers_exactly_the_rows_over_the_tolerance(chain_run):
    surrogate, inputs = lilan.load(chain_run), np.vstack([chain_inputs(40), [[5, 2]]])
    worst = surrogate.error(inputs).max(axis=1)
    tolerance = float(np.median(worst))
    states, over = surrogate.predict(inputs, tolerance=tolerance, problem=chain), worst > tolerance
    assert surrogate.handed_over.tolist() == np.flatnonzero(over).tolist()
    np.testing.assert_allclose(states[over], chain_solution(inputs[over], chain.times), atol=1e-4)
    np.testing.assert_allclose(states[~over], surrogate.predict(inputs[~over]), rtol=1e-5)
    assert len(surrogate.handed_over) == 0
    with pytest.raises(lilan.InputError, match="problem="):
        surrogate.predict(inputs, tolerance=0.1)
    with pytest.raises(lilan.InputError, match="impossible"):
        surrogate.predict(inputs, tolerance=-1, problem=chain)


def test_the_shell_and_exported_c_give_the_same_bounds(robertson_run, cli):
    surrogate, inputs, times = lilan.load(robertson_run), box(5), np.array([1.0, 10.0])
    expected = surrogate.error(inputs, times)
    np.savetxt("inputs.csv", inputs, delimiter=",", header="p1,p2,p3", comments="")
    for name in ("states.csv", "states.npz", "states.h5"):
        cli("predict", robertson_run, "inputs.csv", "-o", name, "--times", *times, "--error")
    column = [float(row["error_bound"]) for row in table("states.csv")]
    with h5py.File("states.h5") as file:
        for found in (np.reshape(column, (5, 2)), np.load("states.npz")["error_bound"], file["error_bound"][:]):
            np.testing.assert_allclose(found, expected, rtol=1e-5)

    cli("export", robertson_run, "-o", ".")
    run("cc", *STRICT, "-shared", "-fPIC", "surrogate.c", "-lm", "-o", "surrogate.so")
    bounds, size = np.empty((5, 2)), ctypes.c_size_t
    function = ctypes.CDLL(str(Path("surrogate.so").resolve())).lilan_predict_checked
    assert function(inputs.ctypes, size(5), times.ctypes, size(2), None, bounds.ctypes) == 0
    np.testing.assert_allclose(bounds, expected, rtol=1e-3)


def test_inputs_that_lie_together_unlike_the_training_inputs_are_out_of_range(quick):
    def sample(count, seed):
        hidden = np.random.default_rng(seed).uniform(size=(count, 2))
        return 1 + np.column_stack([hidden, hidden.mean(axis=1), hidden[:, 0] ** 2, hidden.prod(axis=1)])

    inputs, times = sample(600, 0), np.linspace(0, 1, 5)
    surrogate = lilan.fit(states=np.exp(-inputs[:, None] * times[:, None]), times=times, inputs=inputs, overrides=quick)
    real = sample(500, 1)
    shuffled = np.random.default_rng(2).permuted(real, axis=0)
    assert surrogate.out_of_range(real).mean() < 0.05
    assert (flagged := surrogate.out_of_range(shuffled)).mean() > 0.95
    for backend in ("native", "torch"):
        assert np.mean(np.isinf(surrogate.error(shuffled, backend=backend)[:, 0]) != flagged) < 0.01
        with pytest.warns(lilan.OutOfRangeWarning, match="lie together"):
            surrogate.predict(shuffled, backend=backend)


def test_too_few_trajectories_and_an_older_file_say_so(cli, quick):
    assert "rough guide" in cli("train", *CHAIN, *quick, "data.calibration=5", "baseline=deeponet", "run_dir=run")
    with pytest.warns(UserWarning, match="rough guide"):
        assert np.isfinite(lilan.load("run").error([[1.5, 2]])).all()
    with pytest.raises(lilan.InputError, match=r"no error estimate.*Train it again"):
        lilan.load(V1 / "chain.safetensors").error([[1.5, 2]])


def chain_cells(total, count=400):
    """States and inputs along the known solution."""
    rng = np.random.default_rng(0)
    k, times = rng.uniform(1, 2, count), rng.uniform(0, 4, (count, 1))
    inputs = np.column_stack([k, np.full(count, total)])
    return chain_solution(inputs, times)[:, 0], chain_solution(inputs, times + 0.1)[:, 0], inputs.clip(max=3)


def test_a_stepper_hands_over_unfamiliar_cells_and_then_learns_them(chain_stepper_run, quick):
    stepper, (before, after, inputs) = lilan.load(chain_stepper_run), chain_cells(12.0)
    options = {"inputs": inputs, "tolerance": 0.05, "problem": chain}
    stepped, rows = stepper.step(before, 0.1, **options), stepper.handed_over
    assert rows.tolist() == np.flatnonzero(stepper.error(before, 0.1, inputs=inputs) > 0.05).tolist()
    assert len(rows) > 0.8 * len(before)
    np.testing.assert_allclose(stepped[rows], after[rows], rtol=5e-3, atol=1e-6)  # a tenth of the tolerance
    assert np.array_equal(stepper.missed_states, np.hstack([before, inputs])[rows])

    better = lilan.refit(stepper, chain, overrides=[*quick[2:], "hparams.steps=800"])
    assert np.quantile(np.abs(better.step(before, 0.1, **options) - after), 0.95) < 0.05
    assert len(better.handed_over) < 0.1 * len(before)


def test_the_sample_of_missed_cells_is_bounded_and_even(chain_stepper_run, monkeypatch):
    monkeypatch.setattr("lilan.steppers.surrogate.fallback.MOST_KEPT", 200)
    stepper = lilan.load(chain_stepper_run)
    for total in (20.0, 40.0):
        before, _, inputs = chain_cells(total)
        stepper.step(before, 0.1, inputs=inputs, tolerance=0, problem=chain)
    totals = stepper.missed_states[:, :3].sum(axis=1)
    assert len(totals) == 200
    assert 0.35 < np.mean(totals > 30) < 0.65

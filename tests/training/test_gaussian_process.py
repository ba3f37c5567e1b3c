"""The Gaussian process, against scikit-learn's and against exact solutions."""

import numpy as np
import pytest
import torch
from helpers import box, metrics
from scipy.optimize import approx_fprime
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, DotProduct, Matern

import lilan
from lilan.training.gp.kernels import Kernel, Posterior, _cost, choose_kernel

RNG = np.random.default_rng(0)
FEATURES, NEW = RNG.uniform(-1, 1, (40, 3)), RNG.uniform(-1, 1, (9, 3))
VALUES = np.column_stack([np.sin(3 * FEATURES[:, 0]), FEATURES[:, 0] * FEATURES[:, 1]])
GIVEN = torch.from_numpy(FEATURES), torch.from_numpy(VALUES)
LOGS = np.array([0.3, -0.5, -1.2, -2, -8])
LENGTHS = np.exp(-LOGS[:3])
THEIRS = {
    "matern_32": Matern(LENGTHS, nu=1.5),
    "matern_52": Matern(LENGTHS, nu=2.5),
    "squared_exponential": RBF(LENGTHS),
}


@pytest.mark.parametrize("kind", THEIRS)
def test_predictions_and_left_out_folds_are_those_of_scikit_learn(kind):
    def theirs(rows, at):
        kernel = THEIRS[kind] + ConstantKernel(np.exp(LOGS[3])) * DotProduct(1.0)
        return (
            GaussianProcessRegressor(kernel, alpha=np.exp(LOGS[4]), optimizer=None)
            .fit(FEATURES[rows], VALUES[rows])
            .predict(at)
        )

    posterior, folds = Posterior(Kernel(kind, LOGS), *GIVEN), np.arange(40) // 10
    assert np.allclose(posterior(torch.from_numpy(NEW)), theirs(slice(None), NEW), atol=1e-8)
    assert np.allclose(posterior.held_out(folds)[:10], theirs(slice(10, None), FEATURES[:10]), atol=1e-8)
    assert np.allclose(posterior.held_out()[:1], theirs(slice(1, None), FEATURES[:1]), atol=1e-8)


@pytest.mark.parametrize("kind", THEIRS)
def test_the_likelihood_has_the_right_gradient(kind):
    def cost(logs):
        return _cost(logs, kind, *GIVEN, (np.zeros(3), 2.0))

    assert np.allclose(cost(LOGS)[1], approx_fprime(LOGS, lambda logs: cost(logs)[0], 1e-6), atol=1e-5)


def test_an_input_that_does_nothing_gets_a_long_length():
    gains = choose_kernel(*GIVEN).gains
    assert gains[2] < 0.02 * gains[0]


def test_the_baseline_is_saved_and_predicts_at_and_between_its_times(quick, refused):
    lilan.fit("robertson", [*quick, "baseline=gaussian_process", "run_dir=run"])
    surrogate, solver = lilan.load("run"), lilan.Solver("robertson")
    assert metrics("run")["test/relative_error"] < 2e-5
    for times, tolerance in ((surrogate.times, 1e-4), (np.sqrt(surrogate.times[1:] * surrogate.times[:-1]), 1e-3)):
        assert np.allclose(surrogate.predict(box(5), times), solver.predict(box(5), times), rtol=0, atol=tolerance)
    assert np.isfinite(surrogate.error(box(5))).all()
    assert "on one device" in refused("train", "baseline=gaussian_process", "trainer=ddp", "trainer.devices=2")

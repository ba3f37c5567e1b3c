"""The polynomial chaos expansion, against functions and solutions that are known."""

import numpy as np
import pytest
import torch
from helpers import metrics
from scipy.interpolate import BSpline
from toys import chain, chain_solution

import lilan
from lilan.nets.polynomial import chebyshev_table, products, spline_weights
from lilan.surrogate.surrogate import metadata_of
from lilan.training.polynomial.terms import factors_of, select_terms

POLYNOMIAL = ["baseline=polynomial", "data.train=256", "hparams.steps=100", "logger=csv", "logger.report=false"]
INPUTS = np.random.default_rng(3).uniform([1, 1], [2, 3], (40, 2))


def relative_error(surrogate, times):
    truth = chain_solution(INPUTS, times)
    return np.mean(np.linalg.norm(surrogate.predict(INPUTS, times) - truth, axis=2) / np.linalg.norm(truth, axis=2))


def fitted_values(fits, arguments):
    loads = fits.loads(fits.best_sizes(len(fits.terms)))
    return products(chebyshev_table(arguments, 40), factors_of(fits.terms[: len(loads)])) @ loads


def random_arguments(count, n_features, seed):
    return torch.from_numpy(np.random.default_rng(seed).uniform(-1, 1, (count, n_features)))


@pytest.mark.parametrize("degree", [1, 3, 9])
def test_the_splines_are_scipys(degree):
    rng = np.random.default_rng(degree)
    knots = np.concatenate([[0] * (degree + 1), np.sort(rng.random(7)), [1] * (degree + 1)])
    times = np.concatenate([rng.random(50), knots])
    found = spline_weights(torch.tensor(knots), degree, torch.tensor(times))
    np.testing.assert_allclose(found, BSpline.design_matrix(times, knots, degree).toarray(), atol=1e-13)


def test_a_sparse_polynomial_of_many_inputs_is_recovered_from_few_runs():
    def function(x):
        return (x[:, 0] * x[:, 7] + x[:, 3] ** 4 - 0.5 * x[:, 11] + 2)[:, None]

    known, new = random_arguments(80, 12, seed=0), random_arguments(200, 12, seed=1)
    np.testing.assert_allclose(fitted_values(select_terms(known, function(known)), new), function(new), atol=1e-9)


def test_noise_is_not_fitted():
    known, new = random_arguments(200, 4, seed=0), random_arguments(200, 4, seed=1)
    noisy = known[:, :1] + 0.3 * torch.from_numpy(np.random.default_rng(2).standard_normal((200, 1)))
    assert (fitted_values(select_terms(known, noisy), new) - new[:, :1]).square().mean().sqrt() < 0.1


def test_a_quadratic_in_time_is_exact_between_four_times():
    def states(times):
        return (INPUTS[:, :1] + INPUTS[:, 1:] * times**2)[..., None]

    own = ["baseline=polynomial", "hparams=smoke", "scaling.states=linear", "scaling.time=linear", "test=false"]
    surrogate = lilan.fit(inputs=INPUTS, times=np.arange(4.0), states=states(np.arange(4.0)), overrides=own)
    np.testing.assert_allclose(surrogate.predict(INPUTS, [0.5, 2.2]), states(np.array([0.5, 2.2])), rtol=1e-4)


def test_a_large_offset_does_not_hide_the_other_states_from_a_cross_validated_target():
    def states(inputs):
        wave = np.sin(inputs[:, :1] * chain.times) * inputs[:, 1:]
        return np.stack([wave, 1e5 + np.cos(inputs[:, :1] * chain.times)], axis=2)

    known = np.random.default_rng(0).uniform([1, 1], [2, 3], (80, 2))
    own = ["baseline=polynomial", "hparams=smoke", "hparams.target_error=1e-2", "test=false", "run_dir=run"]
    surrogate = lilan.fit(inputs=known, times=chain.times, states=states(known), overrides=own)
    assert 1e-4 < metrics("run")["val/measured_error"] <= 1e-2
    errors = np.abs(surrogate.predict(INPUTS, out_of_range="ignore") - states(INPUTS)).mean(axis=(0, 1))
    assert (errors < 1.5e-2 * states(INPUTS).std(axis=(0, 1))).all()


def test_it_is_accurate_between_the_times_keeps_the_total_and_has_gradients(data_dir):
    surrogate = lilan.fit(chain, [*POLYNOMIAL, f"data_dir={data_dir}"])
    assert relative_error(surrogate, chain.times) < 1e-6
    assert relative_error(surrogate, chain.times[1:] - 0.1) < 1e-5
    np.testing.assert_allclose(surrogate.predict(INPUTS).sum(axis=2).T, INPUTS[:, 1] + 0 * chain.times[:, None])
    inputs = torch.tensor([[1.5, 2.0]], dtype=torch.float64, requires_grad=True)
    surrogate.module(inputs, torch.tensor([0.9], dtype=torch.float64))[0, 0, 0].backward()
    np.testing.assert_allclose(inputs.grad[0], np.array([-1.8, 1]) * np.exp(-1.35), rtol=1e-4)


def test_a_looser_target_gives_a_smaller_polynomial_that_meets_it(data_dir):
    sizes = []
    for target in (1e-3, 1e-5):
        own = [f"hparams.target_error={target}", f"data_dir={data_dir}", f"run_dir=run{target}"]
        surrogate = lilan.fit(chain, [*POLYNOMIAL, *own])
        assert target / 30 < relative_error(surrogate, chain.times) < 1.3 * target
        assert metrics(f"run{target}")["val/relative_error"] <= target
        sizes.append(metadata_of(surrogate).architecture.polynomial.terms)
    assert sizes[0] < sizes[1]

"""The Gaussian process of noisy trajectories, against the trajectories without their noise."""

import numpy as np
import pytest

import lilan

pytestmark = pytest.mark.slow

TIMES = np.linspace(0, 4, 48)


def waves(rows):
    return (rows[:, :1] * np.sin(TIMES + rows[:, 1:]))[:, :, None]


@pytest.mark.parametrize(("noise", "limit"), [(0.1, 0.02), (0, 2e-3)])
def test_noise_between_the_times_is_averaged_out_and_clean_runs_are_not_blurred(quick, noise, limit):
    rng = np.random.default_rng(0)
    inputs, new = rng.uniform([1, 0], [2, 1], (2, 48, 2))
    states = waves(inputs) + noise * rng.normal(size=(48, len(TIMES), 1))
    surrogate = lilan.fit(None, [*quick, "baseline=gaussian_process"], states=states, times=TIMES, inputs=inputs)
    assert np.sqrt(np.mean((surrogate.predict(new, out_of_range="ignore") - waves(new)) ** 2)) < limit

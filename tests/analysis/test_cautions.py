"""The analyses of imported runs, of a surrogate's own noise, and of correlated residuals."""

import warnings

import numpy as np
import pytest
from scipy.signal import lfilter
from toys import chain, chain_solution

import lilan
from lilan.analysis.columns import read_columns
from lilan.analysis.forward import forward_model
from lilan.analysis.measurements import read_measurements
from lilan.analysis.residuals import correlation_caution

TIMES = np.linspace(0, 1, 5)


def fitted(inputs, states, quick, times=TIMES):
    """Fit a Gaussian process, which is accurate at once."""
    names = {"input_names": list("abc"[: inputs.shape[1]]), "state_names": ["y"]}
    return lilan.fit(
        states=states, times=times, inputs=inputs, **names, overrides=[*quick, "baseline=gaussian_process"]
    )


def analysed(surrogate, quantity="y", **options):
    with warnings.catch_warnings(action="ignore"):
        return lilan.sensitivity(surrogate, quantity, max_samples=2048, show_progress=False, **options)


@pytest.mark.slow
def test_indices_and_priors_follow_the_distribution_of_imported_runs(quick):
    rng = np.random.default_rng(0)
    inputs = np.column_stack([rng.uniform(1, 40, 200), 40 ** rng.random(200), rng.normal(50, 8, 200)])
    surrogate = fitted(inputs, 1 + inputs.sum(axis=1, keepdims=True) * TIMES, quick)
    found, variances = analysed(surrogate, times=[1]), np.array([39**2 / 12, 1599 / (2 * np.log(40)) - 111.8, 64])
    np.testing.assert_allclose(found.total[:, 0], variances / variances.sum(), atol=0.04)
    assert not found.cautions
    with pytest.warns(UserWarning):
        measured = {"quantity": "y", "time": [1], "value": 80, "sigma": 20}
        posterior = lilan.infer(surrogate, measured, effective_samples=20, show_progress=False)
    assert [row["prior"].partition("(")[0] for row in posterior.summary()] == ["uniform", "loguniform", "normal"]
    assert posterior.samples[:, 0].min() >= inputs[:, 0].min()


def test_runs_of_no_known_family_or_with_correlated_inputs_get_a_caution(quick):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(150, 3)) @ [[1, 0, 0], [0, 1, 0.6], [0, 0, 1]] + np.outer(
        rng.choice([0, 8], 150), [1, 0, 0]
    )
    surrogate = fitted(inputs, 30 + inputs.sum(axis=1, keepdims=True) * TIMES, quick)
    misfit, correlated = analysed(surrogate, times=[1]).cautions
    assert "values of a are neither" in misfit and "correlated (b and c)" in correlated
    assert not analysed(surrogate, times=[1], fixed={"a": 0, "b": 0}).cautions


def test_the_surrogates_own_noise_is_not_ranked(quick):
    """The state ends at 1 whatever the rates, and the runs carry a noise of 1e-4."""
    rng, times = np.random.default_rng(0), np.linspace(0, 20, 21)
    rates = rng.uniform(1, 2, (60, 2))
    states = 1 + rates[:, 1:] * np.exp(-rates[:, :1] * times) + rng.normal(0, 1e-4, (60, 21))
    surrogate = fitted(rates, states, quick, times)
    for quantity in ("y", "1000 * log(y)"):
        assert "varies by less than the surrogate's error" in analysed(surrogate, quantity, times=[20]).cautions[0]
    found = analysed(surrogate, times=[0, 20])
    assert not found.cautions and any("set to zero at 1 of the times (20)" in remark for remark in found.remarks)
    np.testing.assert_allclose(found.total, [[0, 0], [1, 0]], atol=0.01)


def drifting(rng, count, correlation):
    kicks = rng.normal(size=count)
    kicks[1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], kicks)


def measurements(**columns):
    table = {"quantity": "A", "value": np.ones(len(columns["time"])), "sigma": 1} | columns
    return read_measurements(read_columns(table), forward_model(lilan.Solver(chain), "infer"), {}, None, "normal")


@pytest.fixture(scope="module")
def crossed():
    """Two quantities in three experiments at 40 times, with the time changing fastest."""
    quantity, a, time = np.meshgrid(["A", "B"], [1.0, 2, 3], np.linspace(0.1, 3, 40), indexing="ij")
    return measurements(quantity=quantity.ravel(), a=a.ravel(), time=time.ravel())


def test_independent_errors_seldom_count_as_correlated(crossed):
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(100):
        for errors in (rng.normal(size=240), rng.standard_t(2, 240), rng.normal(0, np.geomspace(0.01, 10, 240))):
            alarms += correlation_caution(crossed, errors) is not None
    assert alarms <= 1
    assert correlation_caution(crossed, 1e-3 * np.sin(np.arange(240) / 20)) is None  # the residuals of exact data


def test_each_way_of_sharing_an_error_is_noticed(crossed):
    rng, times = np.random.default_rng(0), np.linspace(0.1, 3, 60)
    one_sensor = np.append(rng.normal(size=120), drifting(rng, 120, 0.8))
    assert "those of B at neighbouring values of time" in correlation_caution(crossed, one_sensor)
    assert "neighbouring values of time" in correlation_caution(
        crossed, rng.normal(size=240) / 2 + np.repeat([1, -1] * 3, 40)
    )
    assert "same experiment and time" in correlation_caution(crossed, np.tile(rng.normal(size=120), 2))
    two_sensors = np.column_stack([drifting(rng, 60, 0.9), drifting(rng, 60, 0.9)]).ravel()
    assert correlation_caution(measurements(time=times.repeat(2)), two_sensors)
    order = rng.permutation(60)
    along_an_input = measurements(time=np.ones(60), a=np.linspace(1, 3, 60)[order])
    assert "neighbouring values of a" in correlation_caution(along_an_input, drifting(rng, 60, 0.9)[order])


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0, 0.9])
def test_infer_cautions_about_a_drifting_sensor_and_not_about_a_sound_one(correlation):
    times = np.linspace(0.05, 3, 100)
    values = chain_solution([[1.5, 2]], times)[0, :, 0] + 0.02 * drifting(np.random.default_rng(0), 100, correlation)
    measured = {"quantity": "A", "time": times, "value": values, "sigma": "sd", "a": 2}
    with warnings.catch_warnings(action="ignore"):
        posterior = lilan.infer(lilan.Solver(chain), measured, effective_samples=50, show_progress=False)
    assert [caution[:33] for caution in posterior.cautions] == ["The residuals are not independent"] * bool(correlation)


@pytest.mark.slow
def test_a_state_that_has_decayed_to_nothing_is_not_ranked_and_a_conserved_one_is(quick, robertson_run):
    times = np.linspace(0, 40, 41)
    decay = lilan.ODEProblem(lambda t, y, p: [-p["k"] * y[0], p["k"] * y[0]], [1, 0], {"k": (1, 3)}, times)
    surrogate = lilan.fit(decay, [*quick, "hparams.steps=400", "data.train=64"])
    for state in surrogate.state_names:
        assert analysed(surrogate, state, times=[40]).cautions and not analysed(surrogate, state, times=[1]).cautions
    # Robertson's first state hardly moves at first, but the other two and their conserved sum fix it.
    assert not analysed(lilan.load(robertson_run), "x1", times=[1e-3]).cautions

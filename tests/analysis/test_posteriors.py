"""Inference with the solver, against posteriors that are known exactly or published."""

import re
import warnings
from pathlib import Path

import boehm
import numpy as np
import pytest
from helpers import TOYS, table
from scipy import stats
from toys import chain, chain_solution

import lilan

TIMES = np.linspace(0.25, 4, 12)
line = lilan.ODEProblem(
    lambda t, y, p: [p["slope"] + 0 * y[0]], [0], {"slope": (-50, 50)}, [0, 2, 4], state_names=["y"]
)


def infer(problem, measured, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = lilan.infer(lilan.Solver(problem), measured, show_progress=False, **options)
    assert [str(warning.message) for warning in caught] == posterior.cautions
    return posterior


def test_an_offset_and_an_unknown_sigma_give_students_intervals():
    values = np.random.default_rng(0).normal(2 * TIMES + 1, 0.3)
    measured = {"quantity": "y + offset", "time": TIMES, "value": values, "sigma": "sd"}
    posterior = infer(line, measured, priors={"offset": (-50, 50)}, effective_samples=3000)
    assert posterior.names == ["slope", "offset", "sd"] and posterior.checked and not posterior.cautions
    fit = stats.linregress(TIMES, values)
    for column, (centre, error) in enumerate([(fit.slope, fit.stderr), (fit.intercept, fit.intercept_stderr)]):
        expected = stats.t.interval(0.95, 10, centre, error)
        np.testing.assert_allclose(posterior.intervals[:, column], expected, atol=0.25 * error)
    spread = np.std(values - fit.slope * TIMES - fit.intercept)
    np.testing.assert_allclose(posterior.best_fit, [fit.slope, fit.intercept, spread], rtol=5e-3)
    exact = stats.norm.logpdf(values, fit.slope * TIMES + fit.intercept, spread).sum()
    assert posterior.log_likelihood == pytest.approx(exact, abs=1e-3)


def test_a_normal_prior_and_normal_noise_give_the_conjugate_posterior():
    measured = {"quantity": "y", "time": 1, "value": [3.0, 4.0], "sigma": 1}
    samples = infer(line, measured, priors={"slope": "normal(2, 0.5)"}, effective_samples=3000).samples
    assert (samples.mean(), samples.std()) == pytest.approx(((2 * 4 + 7) / 6, 6**-0.5), abs=0.025)


def test_a_log_normal_prior_and_log_normal_noise_do_too_with_a_fixed_input():
    exact = chain_solution([[1.5, 1]], TIMES)[0, :, 0]
    values = 2 * exact * np.random.default_rng(1).lognormal(0, 0.4, 12)
    measured = {"quantity": "gain * A / dilution", "time": TIMES, "value": values / 4, "sigma": "40%", "dilution": 4}
    options = {"priors": {"gain": "lognormal(1.8, 0.2)"}, "fixed": {"k": 1.5, "a": 1}, "noise": "lognormal"}
    posterior = infer(chain, measured, **options, effective_samples=3000)
    precision = 12 / 0.4**2 + 1 / 0.2**2
    mean = (np.log(values / exact).sum() / 0.4**2 + np.log(1.8) / 0.2**2) / precision
    assert (np.log(posterior.samples).mean(), np.log(posterior.samples).std()) == pytest.approx(
        (mean, precision**-0.5), abs=0.007
    )
    best = stats.lognorm.logpdf(values / 4, 0.4, scale=posterior.best_fit * exact / 4).sum()
    assert posterior.log_likelihood == pytest.approx(best, abs=1e-3)


def test_a_sigma_in_percent_without_its_sign_is_said_to_leave_the_prior():
    values = chain_solution([[1.5, 2]], TIMES)[0, :, 1]
    posterior = infer(chain, {"quantity": "B", "time": TIMES, "value": values, "sigma": 5, "a": 2})
    small, wide = posterior.cautions
    assert "far too small" in small and "5%" in small and "do not narrow k" in wide


def test_separate_modes_are_named_and_get_their_weights():
    """The slope is 3 or -3, and the prior favours the first by exp(2 * 3 * 2 / 16)."""
    measured = {"quantity": "y^2", "time": 1, "value": 9, "sigma": 0.3}
    posterior = infer(line, measured, priors={"slope": "normal(2, 4)"}, effective_samples=3000)
    (caution,) = posterior.cautions
    assert re.search(r"separate modes: slope near -[23]\S* \(3\d%\) and [23]\S* \(6\d%\)", caution)
    assert np.mean(posterior.samples > 0) == pytest.approx(1 / (1 + np.exp(-0.75)), abs=0.04)


def test_a_prior_that_the_range_cuts_or_the_data_contradicts_is_said_to():
    measured = {"quantity": "y", "time": 1, "value": 10, "sigma": 0.1}
    assert "prior of slope, so that" in infer(line, measured, priors={"slope": "normal(0, 2)"}).cautions[0]
    assert (
        "32% of the prior of slope lies outside" in infer(line, measured, priors={"slope": "normal(0, 50)"}).cautions[0]
    )


def test_the_shell_infers_with_a_solver_and_its_page_keeps_text_as_text(cli, refused):
    values = 3 * chain_solution([[1.5, 2]], TIMES)[0, :, 1] + np.resize([0.05, -0.05], 12)
    rows = "".join(f"gain * B,{time},{value},0.05,<b>\n" for time, value in zip(TIMES, values, strict=True))
    Path("table.csv").write_text("quantity,time,value,sigma,<i>note</i>\n" + rows)
    given = ["--solver", f"{TOYS}:chain", "--fixed", "a=2", "--effective-samples", "200"]
    cli("infer", "table.csv", *given, "--prior", "gain=loguniform(0.1, 100)", "-o", "out")
    k, gain = table("out/posterior.csv")
    assert float(k["low"]) < 1.5 < float(k["high"]) and float(gain["low"]) < 3 < float(gain["high"])
    for row in table("out/fit.csv"):
        assert float(row["sigmas_off"]) == pytest.approx((float(row["value"]) - float(row["fit"])) / 0.05)
    page = Path("out/posterior.html").read_text()
    assert page.count("<img") == 3 and "&lt;i&gt;note" in page and "<i>" not in page
    assert "one model" in refused("infer", "table.csv", "-o", "other")


@pytest.mark.slow
def test_boehms_published_fit_is_reached_from_bounds_of_ten_decades(shared):
    """PEtab's collection gives 138.222 as minus the log-likelihood of its nominal parameters."""
    measured, published = boehm.petab(shared / "samples" / "petab_boehm")
    priors = dict.fromkeys(measured["sigma"], boehm.BOUNDS)
    # With some seeds and processors, one walker is stranded in a small second mode, and infer rightly warns of that.
    posterior = infer(boehm.problem, measured, priors=priors, fixed={"specC17": published["specC17"]}, seed=1)
    assert posterior.converged and posterior.log_likelihood == pytest.approx(-138.222, abs=0.01)
    for name in ("Epo_degradation_BaF3", "k_exp_homo", "k_imp_hetero", "k_phos"):
        low, high = posterior.intervals[:, posterior.names.index(name)]
        assert high / 6 < low < published[name] < high

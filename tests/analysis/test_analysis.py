"""Sobol indices against analytic ones, and posteriors against exact ones."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import TOYS, metrics, table
from scipy.special import ndtr, ndtri
from toys import chain, chain_solution, ishigami
from tqdm import tqdm

import lilan
from lilan.analysis.chains import run_chains
from lilan.analysis.ridge import find_ridge
from lilan.surrogate.surrogate import metadata_of, weights_of

TIMES = np.array([0.5, 1, 2, 3, 0.5, 1, 2, 3])
STATES = np.array([0, 0, 0, 0, 1, 1, 1, 1])


@pytest.fixture(scope="module")
def chain_run(tmp_path_factory, quick):
    folder = tmp_path_factory.mktemp("chain")
    lilan.fit(chain, [*quick, "hparams.steps=600", f"run_dir={folder}"])
    return folder


def experiment(rng, truth, sigma=0.02):
    exact = chain_solution([truth], TIMES)[0, np.arange(8), STATES]
    return {"quantity": np.array(["A", "B"])[STATES], "time": TIMES, "value": rng.normal(exact, sigma), "sigma": sigma}


def exact_posterior(measured):
    """Its mean and standard deviation, on a grid."""
    grid = np.stack(np.meshgrid(np.linspace(1, 2, 500), np.linspace(1, 3, 500)), axis=-1).reshape(-1, 2)
    misfit = (
        ((chain_solution(grid, TIMES)[:, np.arange(8), STATES] - measured["value"]) / measured["sigma"]) ** 2
    ).sum(axis=1)
    weights = np.exp(-(misfit - misfit.min()) / 2)
    mean = np.average(grid, axis=0, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights))


def test_the_indices_of_ishigamis_function():
    found = lilan.sensitivity(lilan.Solver(ishigami), "y1", times=[0, 1])
    assert (found.names, found.first.shape) == (["a", "b", "c"], (3, 2))
    np.testing.assert_allclose(found.first[:, 1], [0.3139, 0.4424, 0], atol=0.015)
    np.testing.assert_allclose(found.total[:, 1], [0.5576, 0.4424, 0.2437], atol=0.015)
    assert not found.total[:, 0].any()
    assert np.all((found.total_interval[0] <= found.total) & (found.total_interval[1] < found.total + 0.01))


SUM = lilan.ODEProblem(lambda t, y, p: [p["a"] + p["b"] + p["c"]], [0], dict.fromkeys("abc", (-6, 6)), [0, 1])


def test_the_indices_of_a_sum_are_the_shares_of_its_terms_own_variances():
    given = {"A": "normal(0, 1)", "b": (0, 6)}
    found = lilan.sensitivity(lilan.Solver(SUM), "y1", times=[1], distributions=given)
    np.testing.assert_allclose(found.total[:, 0], np.array([1, 3, 12]) / 16, atol=0.005)
    title, header, _, first, *others = str(found).splitlines()
    assert "y1" in title and "total" in header and first.startswith("| c ") and "0.750" in first
    assert "a as normal(0, 1); b as uniform(0, 6), and each other one over" in others[2]
    with pytest.warns(UserWarning, match="50% of the distribution of a lies outside"):
        cut = lilan.sensitivity(lilan.Solver(SUM), "y1", distributions={"a": "normal(6, 1)"})
    assert "within [-6, 6]" in str(cut) and "Caution: 50%" in str(cut)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"d": (0, 1)}, "is no input"),
        ({"c": (0, 1)}, "is fixed"),
        ({"a": (0, 1), "A": (0, 2)}, "two distributions"),
        ({"a": "gamma(1, 2)"}, "cannot read the distribution"),
        ({"a": "normal(200, 1)"}, "Check its unit"),
        ("normal(0, 1)", "Give a dict"),
    ],
)
def test_distributions_that_cannot_apply_are_refused(given, message):
    with pytest.raises(lilan.InputError, match=message):
        lilan.sensitivity(lilan.Solver(SUM), "y1", fixed={"c": 0}, distributions=given)


def test_rare_large_values_give_no_index_over_one_and_the_whole_time_ranks():
    """Only at t = 1 do a and b matter, and there the quantity spans 17 decades."""
    rare = lilan.ODEProblem(lambda t, y, p: [0 * y[0]], [0], dict.fromkeys("abc", (0, 1)), [0, 1])
    quantity, times = "y1 + exp(time * (30 * a + 10 * b) - 40) + 1000 * (1 - time) * c", [0, 0.5, 1]
    for seed in range(3):
        with pytest.warns(UserWarning, match="unsure by more than 0.1 at 1 of the times"):
            found = lilan.sensitivity(lilan.Solver(rare), quantity, times=times, seed=seed, max_samples=2048)
        assert found.total.max() < 1.1
        assert (found.ranking()[0]["input"], round(found.ranking()[0]["total"], 2)) == ("c", 1)


def test_sampling_goes_on_until_the_ranking_is_settled_or_says_that_it_is_not():
    solver = lilan.Solver(lilan.ODEProblem(lambda t, y, p: [0 * y[0]], [0], dict.fromkeys("ab", (0, 1)), [0, 1]))
    quantity = "exp(60 * a - 60) + 0.97 * exp(60 * b - 60)"  # whose variances add, in the ratio 1 : 0.97^2
    with pytest.warns(UserWarning):
        found = lilan.sensitivity(solver, "exp(900 * a - 900) + 0.97 * exp(900 * b - 900)", max_samples=1024)
    assert "ranking is not settled" in found.cautions[0]
    found = lilan.sensitivity(solver, quantity, max_samples=2**17)
    assert not found.cautions
    np.testing.assert_allclose(found.total, np.array([1, 0.97**2]) / (1 + 0.97**2), atol=0.006)


def test_sensitivity_from_the_shell(chain_run, cli, refused):
    cli("sensitivity", chain_run, "front_time", "-o", "out", "--seed", "1")
    rows = {row["input"]: float(row["total"]) for row in table("out/sensitivity.csv")}
    assert rows == pytest.approx({"k": 1, "a": 0}, abs=0.01)  # a half-life does not depend on the amount
    assert "data:image/png" in Path("out/sensitivity.html").read_text()
    cli("sensitivity", chain_run, "b", "--fixed", "k=1.5", "--times", "1", "2", "-o", "fixed")
    assert [float(row["first"]) for row in table("fixed/sensitivity.csv")] == pytest.approx([1, 1], abs=0.01)
    assert "exists" in refused("sensitivity", chain_run, "A", "-o", "out")
    assert "trained range [1, 2]" in refused("sensitivity", chain_run, "A", "--fixed", "k=5", "-o", "other")
    assert "no quantity 'D'" in refused("sensitivity", chain_run, "D", "-o", "other")


def test_the_solver_corrects_a_surrogate_that_is_worse_than_the_measurements(chain_run):
    surrogate, measured = lilan.load(chain_run), experiment(np.random.default_rng(0), [1.4, 2.2], sigma=2e-4)
    mean, deviation = exact_posterior(measured | {"sigma": 5e-3})  # the grid resolves this, and its peak is the same
    deviation = deviation * 2e-4 / 5e-3
    with pytest.warns(UserWarning) as caught:
        alone = lilan.infer(surrogate, measured)
    assert any("widened by" in str(warning.message) for warning in caught) and not alone.checked and alone.fits
    assert np.all((alone.intervals[0] < mean) & (mean < alone.intervals[1]))
    without_estimate = metadata_of(surrogate).model_copy(update={"error_estimate": None})
    with pytest.warns(UserWarning) as caught:
        plain = lilan.infer(lilan.Surrogate(without_estimate, weights_of(surrogate)), measured)
    assert any("may be the surrogate's own" in caution for caution in plain.cautions) and not plain.fits
    assert any("unchecked" in str(warning.message) for warning in caught) and not plain.checked
    posterior = lilan.infer(surrogate, measured, problem=chain)
    assert posterior.checked and posterior.converged and posterior.fits and not posterior.cautions
    assert posterior.effective_samples >= 1000
    assert np.all(np.abs(posterior.samples.mean(axis=0) - mean) < 0.3 * deviation)
    np.testing.assert_allclose(posterior.samples.std(axis=0), deviation, rtol=0.1)
    # Shifts are in the samples' own deviations. At a shift of 40, the sampling error of those would exceed atol.
    moved = (plain.samples.mean(axis=0) - mean) / posterior.samples.std(axis=0)
    assert np.abs(moved).max() > 1
    np.testing.assert_allclose(posterior.surrogate_shifts, moved, atol=0.8)


@pytest.mark.slow
def test_rounds_take_over_where_a_linear_correction_fails():
    surrogate = lilan.load(Path(__file__).parents[1] / "fixtures" / "v1" / "chain.safetensors")  # It is barely trained.
    times, sigma = np.linspace(0.25, 3, 12), 1e-3
    values = np.random.default_rng(0).normal(chain_solution([[1.4, 2.2]], times)[0, :, 0], sigma)
    measured = {"quantity": "A", "time": times, "value": values, "sigma": sigma}
    posterior, exact = lilan.infer(surrogate, measured, problem=chain), lilan.infer(lilan.Solver(chain), measured)
    assert posterior.checked and any("rounds" in remark for remark in posterior.remarks)
    assert np.all(np.abs(posterior.samples.mean(axis=0) - exact.samples.mean(axis=0)) < 0.3 * exact.samples.std(axis=0))
    np.testing.assert_allclose(posterior.samples.std(axis=0), exact.samples.std(axis=0), rtol=0.15)


@pytest.mark.slow
def test_the_intervals_cover_the_truth_as_often_as_they_say(chain_run):
    surrogate, rng, ranks = lilan.load(chain_run), np.random.default_rng(0), []
    for seed in range(30):
        truth = rng.uniform([1, 1], [2, 3])
        with warnings.catch_warnings(action="ignore"):
            posterior = lilan.infer(surrogate, experiment(rng, truth), problem=chain, seed=seed, show_progress=False)
        ranks.append((posterior.samples < truth).mean(axis=0))
    distances = np.abs(np.array(ranks) - 0.5)
    assert np.mean(distances < 0.475) >= 0.87
    assert 0.33 < np.mean(distances < 0.25) < 0.67


def test_it_says_when_not_to_trust_it(chain_run, monkeypatch):
    surrogate, rng = lilan.load(chain_run), np.random.default_rng(0)
    with pytest.warns(UserWarning) as caught:
        beyond = lilan.infer(surrogate, experiment(rng, [2.6, 2], sigma=0.01), problem=chain)
    assert (beyond.pressing, beyond.fits) == (["k"], False)
    assert [str(warning.message)[:13] for warning in caught] == ["No inputs in ", "The posterior"]
    monkeypatch.setattr("lilan.analysis.chains.MAX_STEPS", 500)
    monkeypatch.setattr("lilan.analysis.chains.MIN_CHAIN_LENGTH", 400)
    with pytest.warns(UserWarning, match="not converged"):
        assert not lilan.infer(surrogate, experiment(rng, [1.5, 2]), problem=chain).converged


def test_a_table_gives_the_same_posterior_however_it_is_saved(chain_run, cli, refused):
    text = "quantity,time,value,sigma,a\nA,1,0.45,0.02,2\nfront_time,,0.46,0.05,2\nB,2,0.8,0.02,2\n"
    forms = {
        "plain.csv": text.encode(),
        "german.csv": ("Messungen\n\n" + text.upper().replace(",", ";").replace(".", ",").replace("\n", "\r\n")).encode(
            "utf-16"
        ),
    }
    for name, content in forms.items():
        Path(name).write_bytes(content)
        printed = cli(
            "infer", chain_run, name, "--problem", f"{TOYS}:chain", "-o", name[:5], "--effective-samples", "300"
        )
        assert "That is corrected" in printed
    assert table("plain/posterior.csv") == table("germa/posterior.csv")
    assert [row["input"] for row in table("plain/posterior.csv")] == ["k"]
    assert len(table("plain/fit.csv")) == 3 and "<img" in Path("plain/posterior.html").read_text()
    for old, new, message in [
        ("B,2,", "B,9,", "line 4: time = 9 is outside the trained range"),
        ("0.02,2\nfront", "0.02,7\nfront", "line 2: a = 7 is outside the trained range [1, 3]"),
        ("0.05", "0", "line 3: sigma is 0"),
        ("B,", "D,", "line 4: there is no quantity 'D'"),
        ("sigma", "error", "has no column 'sigma'"),
    ]:
        Path("bad.csv").write_text(text.replace(old, new))
        assert message in refused("infer", chain_run, "bad.csv", "-o", "bad")


def test_many_inputs_bring_more_trajectories_with_fewer_times(quick, monkeypatch, caplog):
    from data_gen.sets.dataset import DataSet
    from lilan.jobs.config import compose_settings
    from lilan.jobs.definition import define_job

    def decay(count):
        inputs = {f"k{index}": (0.5, 1.5) for index in range(count)}
        return lilan.ODEProblem(lambda t, y, p: -y * np.mean(p), [1], inputs, np.linspace(0, 1, 100), name="many")

    def count_of(n_inputs, *overrides):
        return define_job(compose_settings(["problem=custom", *overrides]), decay(n_inputs)).settings.data.train

    assert [count_of(6), count_of(12), count_of(23), count_of(23, "data.train=1024")] == [1024, 8192, 32768, 1024]
    monkeypatch.setattr("data_gen.sets.generate.TRAINING_VALUES", 1000)
    lilan.fit(decay(12), [*quick, "data.train=12", "hparams.steps=400", "run_dir=run", "data_dir=data"])
    shapes = DataSet(next(Path("data").glob("many-*.h5"))).shapes
    assert (shapes["train"][1], shapes["test"][1]) == (48, 100)
    assert metrics("run")["val/overfit"] > 1.5


def test_chains_along_a_curved_ridge_sample_the_known_posterior():
    """The second share is the square of the first, to 0.01, and the third is free. So the first is almost even."""

    def residuals(points):
        shares = ndtr(points)
        return (shares[:, 1:2] - 0.1 - 0.8 * shares[:, :1] ** 2) / 0.01

    rng = np.random.default_rng(0)
    first = rng.uniform(0.05, 0.95, 40)
    walkers = ndtri(np.column_stack([first, rng.normal(0.1 + 0.8 * first**2, 0.01), rng.random(40)]))
    ridge = find_ridge(residuals, walkers, rng)
    assert ridge.is_tied.sum() == 1
    chains = run_chains(lambda points: residuals(points)[:, 0] ** 2, ridge, walkers, 3000, rng, tqdm(disable=True))
    assert chains.is_converged
    np.testing.assert_allclose(np.quantile(ndtr(chains.points[:, 0]), [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], atol=0.03)
    assert residuals(chains.points).std() == pytest.approx(1, abs=0.05)

"""A random simulator is recognised, its mean is learnt, and its noise is told from the surrogate's own error."""

import random
import re
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch

import lilan
from data_gen.simulators.generate import SimulatorSource
from data_gen.simulators.noise import Noise
from lilan.evaluation.noise import split_error
from lilan.nets.polynomial import chebyshev_table, products
from lilan.training.polynomial.ridge import fit_noisy
from lilan.training.polynomial.terms import factors_of, select_terms

pytestmark = pytest.mark.slow

TIMES, BOX = np.linspace(0, 3, 10), {"k": (0.5, 2)}
QUICK = ["trainer.threads=1", "logger=csv", "run_dir=run", "hparams.steps=300"]


def generated(function, runs=6, workers=1, data_dir="data", executor=None, **options):
    problem = lilan.Simulator(function, BOX, TIMES, **options).on(executor)
    return SimulatorSource(problem, runs, "sobol", 0, True, Path(data_dir)).generate(workers)


def test_each_run_gets_its_own_seed_and_the_global_generators_follow_it():
    def simulate(p, times):
        assert type(p["seed"]) is int
        return {"seed": p["seed"] + 0 * times, "y": np.random.normal(size=len(times)) + random.random()}

    first, second = (generated(simulate, 8, count, f"data{count}", stochastic=True) for count in (1, 2))
    states = first.read("train").states
    assert np.array_equal(states, second.read("train").states)
    assert len(set(states[:, 0, 0])) == len(set(states[:, 0, 1])) == 8
    assert 1 <= states[:, 0, 0].min() <= states[:, 0, 0].max() < 2**31

    problem = lilan.Simulator(simulate, BOX, TIMES, stochastic=True).giving(first.header.outputs)
    source = SimulatorSource(problem, None, "sobol", 0, True, Path("data1"))
    seeds = [source.solve(np.ones((3, 1)), 1).states[:, 0, 0].tolist() for _ in range(2)]
    assert seeds[0] == seeds[1]
    assert len(set(seeds[0])) == source.runs_made == 3


def test_mistakes_about_the_seed_are_refused():
    with pytest.raises(lilan.InputError, match='Remove the input "seed"'):
        lilan.Simulator(print, {"seed": (0, 9)}, TIMES, stochastic=True)
    with pytest.raises(lilan.InputError, match="Give True or False"):
        lilan.Simulator(print, BOX, TIMES, stochastic="yes")


def test_noise_is_found_and_workers_do_not_share_it(caplog):
    rng = np.random.default_rng(0)  # Every worker gets a copy.

    def simulate(p, times):
        return {"noise": rng.normal(size=len(times)), "slight": times + 1e-3 * rng.normal(), "exact": p["k"] * times}

    with ThreadPoolExecutor(3) as executor:
        data = generated(simulate, executor=executor)
    assert len(set(data.read("train").states[:, 0, 0])) == 6
    assert "drew the same random numbers" in caplog.text
    noise = Noise.of(data.header.origin)
    assert noise.noisy == ["noise"]
    assert np.mean(noise.deviations["noise"]) == pytest.approx(1, abs=0.35)
    assert noise.deviations["exact"] == [0] * 4


def test_a_model_that_is_built_from_a_seeded_generator_is_the_same_in_every_worker():
    rng = np.random.default_rng(0)

    @cache
    def gain():
        return rng.random()

    data = generated(lambda p, t: gain() * np.exp(-p["k"] * t), workers=2)
    assert set(data.read("train").states[:, 0, 0]) == {np.random.default_rng(0).random()}
    assert Noise.of(data.header.origin) is None


def test_the_repeats_decide_where_the_residuals_mislead():
    ones = np.linspace(0.9, 1.1, 50)
    assert split_error(1.25, 0.8 * ones, [1.1, 0.9, 1.2, 0.8]) == pytest.approx((1, 0.75), rel=0.02)
    assert split_error(1, ones, [0.01, 0.012, 0.008, 0.01]) == pytest.approx((0.01, 1), rel=0.02)  # A stiff model.
    assert split_error(1, 0 * ones, [0.6] * 4) == pytest.approx((0.6, 0.8))  # An interpolating model.
    rare = np.sqrt(np.repeat([0.2, 4.2], [40, 10]))  # The repeats have missed the rare, large deviations.
    assert split_error(1, rare, [0.45, 0.5, 0.47, 0.46])[0] == pytest.approx(1)


def test_a_noisy_polynomial_is_shrunk_unless_the_noise_is_slight_and_its_degree_high():
    generator = torch.Generator().manual_seed(0)
    arguments = 2 * torch.rand(200, 8, dtype=torch.float64, generator=generator) - 1
    noise = torch.randn(200, 1, dtype=torch.float64, generator=generator)

    def error_from(mean, deviation, method):
        fit = method(arguments, mean + deviation * noise)
        loads = fit.loads(fit.best_sizes(len(fit.terms)))
        columns = products(chebyshev_table(arguments, 40), factors_of(fit.terms[: len(loads)]))
        return float((columns @ loads - mean).square().mean().sqrt())

    weak = 0.25 * arguments.sum(dim=1, keepdim=True)
    assert error_from(weak, 1, fit_noisy) < 0.35 < error_from(weak, 1, select_terms)
    assert error_from(torch.sin(5 * arguments[:, :1]), 0.02, fit_noisy) < 0.03


def test_counts_that_agree_once_by_chance_do_not_hide_the_noise():
    def simulate(p, times):
        is_exact = len(times) > len(TIMES) or p["k"] > 1.5  # The run that checks the times is one of these.
        return (times > 1) * 1.0 if is_exact else np.random.default_rng().poisson(1000 + 1000 * times)

    assert Noise.of(generated(simulate, 8).header.origin).noisy == ["y1"]


def skewed(p, times):
    """The mean is exp(-k t). A logarithm or an absolute error would learn the median, which is 27 % lower."""
    factors = np.random.default_rng(p["seed"]).lognormal(-0.32, 0.8, len(times))
    return {"y": factors * np.exp(-p["k"] * times)}


@pytest.mark.parametrize(
    "model", ["baseline=gaussian_process", "baseline=polynomial", "select=false hparams.teacher=false data.folds=2"]
)
def test_every_model_learns_the_mean_and_its_intervals_hold_a_new_run(model, data_dir):
    problem = lilan.Simulator(skewed, BOX, TIMES, stochastic=True)
    has_report = "gaussian" in model
    options = [f"logger.report={has_report}", f"data_dir={data_dir}", "data.runs=200"]
    surrogate = lilan.fit(problem, [*QUICK, *model.split(), *options])
    rates = np.linspace(0.55, 1.95, 400)[:, None]
    mean, predicted = np.exp(-rates * TIMES), surrogate.predict(rates, backend="torch")[:, :, 0]
    assert predicted.sum() / mean.sum() == pytest.approx(1, abs=0.1)
    noise = np.sqrt(np.mean(mean**2) * np.expm1(0.8**2))
    assert surrogate.metrics["test/noise/y"] == pytest.approx(noise, rel=0.25)
    assert surrogate.metrics["test/own_error/y"] < noise / 2
    fresh = np.array([skewed({"k": k, "seed": seed}, TIMES)["y"] for seed, (k,) in enumerate(rates)])
    low, high = (limit[:, :, 0] for limit in surrogate.interval(rates, backend="torch"))
    assert 0.9 < np.mean((low <= fresh) & (fresh <= high)) < 0.99
    if has_report:
        page = re.sub(r"\s+", " ", Path("run/report.html").read_text())
        assert "The simulator is random, and the learnt mean is" in page
        assert "Train for longer" not in page
        with pytest.warns(RuntimeWarning, match="single runs, and not means"):
            surrogate.predict([[1.0]], tolerance=0, problem=problem, backend="torch")


def test_noise_under_signals_and_in_a_field_is_reported(cli):
    Path("model.py").write_text(
        "import numpy as np, lilan\n"
        "def simulate(p, t, signals):\n"
        "    noise = np.random.default_rng().normal(0, 0.3, (len(t), 1))\n"
        "    return {'u': (p['k'] * np.exp(-t)[:, None] + noise) * np.linspace(1, 2, 20)}\n"
        "problem = lilan.Simulator(simulate, {'k': (0.5, 2)}, np.linspace(0, 3, 10), signals={'s': (0, 1)})\n"
    )
    source = ["problem=custom", "problem.source=model.py:problem"]
    printed = cli("train", *source, *QUICK, "hparams.steps=60", "data.runs=24", "data.folds=2", "logger.report=false")
    noise = float(re.search(r"its noise, which is about: u ([\d.]+)\.", printed)[1])
    assert noise == pytest.approx(0.3 * np.sqrt(7 / 3), rel=0.3)
    assert "average several realisations" in printed

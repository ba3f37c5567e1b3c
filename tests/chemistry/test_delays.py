"""Ignition delays as experiments define them, against Cantera's own rates of change."""

from pathlib import Path

import cantera as ct
import numpy as np
import pytest
from helpers import REPORT, metrics

import lilan
from data_gen.base.fronts import Front
from data_gen.sets.dataset import DataSet

TUBE = {"reactor": "constant_volume", "T": (1300, 1450), "p": 2e5, "end": 2e-3}
DILUTE, THIN = "H2:8,O2:4,AR:88", "H2:0.5,O2:0.25,AR:99.25"


def by_cantera(mixture, temperature, delay):
    gas, (kind, name) = ct.Solution("h2o2.yaml"), delay.split()
    gas.TPX = temperature, 2e5, mixture
    network = ct.ReactorNet([ct.IdealGasReactor(gas, clone=False)])
    network.rtol, network.atol, times, watched = 1e-10, 1e-20, [], []
    while network.time < 1e-3:
        times.append(network.step())
        rates = gas.net_production_rates
        heating = -gas.partial_molar_int_energies @ rates / (gas.density * gas.cv_mass)
        slopes = {"T": heating, "p": gas.P * (heating / gas.T + rates.sum() / gas.density_mole)}
        slopes["OH"] = rates[gas.species_index("OH")]
        watched.append(slopes[name] if kind == "steepest" else gas[name].Y[0])
    around = slice(np.argmax(watched) - 1, np.argmax(watched) + 2)
    return np.polynomial.Polynomial.fit(times[around], watched[around], 2).deriv().roots()[0]


@pytest.mark.parametrize("delay", ["steepest T", "steepest p", "steepest OH", "peak OH"])
@pytest.mark.parametrize("mixture", [DILUTE, THIN])
def test_each_definition_gives_canteras_delay(mixture, delay):
    problem = lilan.Mechanism("h2o2.yaml", mixture=mixture, delay=delay, **TUBE)
    assert problem.delays(np.array([[1400, 2e5]]))[0] == pytest.approx(by_cantera(mixture, 1400, delay), rel=3e-3)


def test_a_front_is_found_between_uneven_times_or_has_not_come():
    times = np.sort(np.random.default_rng(0).uniform(0, 2, 200))
    states = np.column_stack([np.tanh(4 * (times - 0.7)), times * np.exp(-2 * times), np.exp(times)])
    assert Front(0, kind="steepest").time(times, states) + times[0] == pytest.approx(0.7, abs=1e-3)
    assert Front(1, kind="peak").time(times, states) + times[0] == pytest.approx(0.5, abs=1e-3)
    assert Front(2, kind="steepest").time(times, states) == Front(2, kind="peak").time(times, states) == np.inf


def test_a_diluted_gas_gives_the_true_rate_by_its_own_delay_and_a_caution_by_the_default(quick):
    problem = lilan.Mechanism("h2o2.yaml", mixture=DILUTE, uncertain={10: 3}, delay="steepest p", **TUBE)
    sizes = [*quick, REPORT, "hparams.steps=400", "data.path=data.h5", "run_dir=run"]
    surrogate = lilan.fit(problem, sizes)
    assert lilan.load("run").front == "the steepest rise of p" and metrics("run")["test/direct_front_error"] < 0.05
    assert DataSet(Path("data.h5")).header.front == problem.front
    assert "timed by p" in Path("run/report.html").read_text()
    temperatures = np.linspace(1310, 1440, 6)
    delays = np.array([by_cantera(DILUTE, one, "steepest p") for one in temperatures]) * np.resize([1.03, 0.97], 6)
    measured = {"quantity": "front_time", "T": temperatures, "value": delays, "sigma": "3%"}
    posterior = lilan.infer(surrogate, measured, problem=problem, effective_samples=300)
    assert 0.9 < posterior.intervals[0, 0] < 1 < posterior.intervals[1, 0] < 1.1
    assert not posterior.cautions and "front_time is the time of the steepest rise of p." in posterior.remarks
    assert posterior.plot("fit").axes[0].get_xlabel() == "1000 / T (1/K)"

    with pytest.raises(lilan.InputError, match="the surrogate's is the steepest rise of p"):
        lilan.infer(surrogate, measured, problem=problem.within(delay="peak OH"))
    with pytest.raises(lilan.InputError, match="made for another front"):
        lilan.fit(problem.within(delay="peak OH"), [*sizes, "run_dir=other"])
    default = lilan.Mechanism("h2o2.yaml", mixture=DILUTE, uncertain={10: 3}, **TUBE)
    with pytest.warns(UserWarning, match="lies far from the steepest rise"):
        lilan.sensitivity(lilan.Solver(default), "front_time", max_samples=1024)


def test_a_gas_that_gains_little_heat_ignites_and_its_shares_may_vary(cli, quick):
    mixture = "problem.mixture={H2:[0.004,0.006],O2:0.0025,AR:balance}"
    conditions = ["problem.T=[1300,1450]", "problem.p=2e5", "problem.end=2e-3", "problem.reactor=constant_volume"]
    given = ["problem=mechanism", "problem.file=h2o2.yaml", mixture, *conditions, "problem.uncertain=1"]
    assert "never the 400 K of the default delay" in cli("train", *given, *quick, "hparams.steps=400", "run_dir=run")
    surrogate = lilan.load("run")
    assert (surrogate.input_names, surrogate.front) == (["T", "p", "X_H2", "k10"], "the steepest rise of T")
    assert surrogate.front_time([[1400, 2e5, 0.005, 1]])[0] == pytest.approx(by_cantera(THIN, 1400, "steepest T"), 0.1)
    Path("table.csv").write_text("quantity,T,X_H2 [ppm],value [us],sigma\nfront_time,1400,5000,570,20%\n")
    assert "X_H2 from ppm to mol/mol" in cli("infer", "run", "table.csv", "-o", "out", "--effective-samples", "100")


def test_ranges_in_a_mixture_give_canteras_mass_fractions():
    gas = ct.Solution("h2o2.yaml")
    for mixture, shares, expected in [
        ({"H2": (1, 4), "o2": (0, 2), "AR": 94}, [3, 1], "H2:3,O2:1,AR:94"),
        ({"H2": (0.01, 0.04), "O2": 0.02, "AR": "balance"}, [0.03], "H2:0.03,O2:0.02,AR:0.95"),
    ]:
        gas.X = expected
        first = lilan.Solver(lilan.Mechanism("h2o2.yaml", mixture=mixture)).predict([[1200, 1e5, *shares]], [0])
        np.testing.assert_allclose(first[0, 0, 1:], gas.Y, atol=1e-14)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": "steepest p"}, "needs reactor='constant_volume'"),
        ({"delay": "peak CH"}, "cannot read delay"),
        ({"delay": -5}, "cannot read delay"),
        ({"mixture": {"H2": (2, 1), "O2": 1}}, "share"),
        ({"mixture": {"H2": (1, 4), "O2": 2, "AR": "balance"}}, "leaves no balance"),
    ],
)
def test_an_impossible_delay_or_mixture_is_refused(options, message):
    with pytest.raises(lilan.InputError, match=message):
        lilan.Mechanism("h2o2.yaml", **{"mixture": DILUTE} | options)

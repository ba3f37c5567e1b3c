"""Values marked "prototype" come from an independent transcription of the same formulae."""

import csv

import numpy as np
import pytest

from data_gen.lithium import levels, rates
from data_gen.lithium.kinetics import Kinetics, initial_fractions
from data_gen.problems import builtin_problem
from data_gen.solvers.control import Control
from data_gen.solvers.stiff import System, solve_stiff

# Above the neutral ground state.
ENERGY = np.cumsum([*levels.IONISATION_ENERGY, 0])[levels.CHARGE.astype(int)] - levels.BINDING
PROTOTYPE_RATES = {  # at 20 eV
    0: {(0, 1): 3.6893e07, (31, 32): 1.8992e10, (62, 63): 3.8078e10},
    1: {(1, 0): 1.5404e-06, (2, 1): 8.2297e-07, (31, 0): 1.0373e-07, (32, 31): 2.6197e-10, (47, 31): 6.8052e-11}
    | {(32, 47): 1.8040e-09, (62, 31): 6.8493e-11, (62, 47): 1.2819e-08, (93, 62): 1.3510e-12, (92, 91): 5.3018e-03}
    | {(0, 31): 2.8702e-15, (1, 31): 2.5600e-14, (31, 62): 8.2129e-14, (47, 62): 8.8330e-14, (62, 93): 2.7947e-13},
    2: {(0, 31): 5.0309e-31, (61, 62): 7.5427e-27, (92, 93): 7.0700e-26},
}
PROTOTYPE_TRAJECTORY = {  # output: Z and the four ground states
    175: (0.00475, 9.9461e-01, 2.5012e-04, 7.9872e-08, 1.5000e-03),
    200: (0.00786, 9.5551e-01, 3.3593e-03, 1.7987e-07, 1.5001e-03),
    250: (1.09095, 1.3590e-08, 9.0874e-01, 8.7890e-02, 1.5409e-03),
    300: (2.17045, 1.3515e-11, 7.9681e-04, 8.2793e-01, 1.7125e-01),
    399: (2.71614, 4.8287e-12, 2.6586e-04, 2.8328e-01, 7.1641e-01),
}


def steady_state(temperature, electrons):
    """By removing one state at a time, which needs no subtraction."""
    k = np.tensordot([1, electrons, electrons**2], rates.rate_matrices(temperature), 1)
    for s in range(93, 0, -1):
        k[s, :s] /= k[:s, s].sum()
        k[:s, :s] += np.outer(k[:s, s], k[s, :s])
    y = np.ones(94)
    for s in range(1, 94):
        y[s] = k[s, :s] @ y[:s]
    return y / y.sum()


def test_levels_and_rates_match_the_prototype():
    assert (levels.WEIGHT.sum(), len(levels.LOWER)) == (47644, 1155)
    assert ENERGY[93] == pytest.approx(203.48622)
    matrices = rates.rate_matrices(20)
    np.testing.assert_allclose(matrices.sum(axis=(1, 2)), [7.60105e10, 0.875478, 6.44558e-24], rtol=2e-6)
    for index, values in PROTOTYPE_RATES.items():
        np.testing.assert_allclose([matrices[index][at] for at in values], list(values.values()), rtol=5e-5)


def test_a_trajectory_matches_the_prototype_and_conserves_particles():
    full, ions, inputs = builtin_problem("cr_full"), builtin_problem("cr"), np.array([[20, 5e14, 1.5e-3]])
    y = full.solve(inputs, full.times)[0] / 5e14
    for output, (charge, *ground) in PROTOTYPE_TRAJECTORY.items():
        assert y[output] @ levels.CHARGE == pytest.approx(charge, abs=6e-6)
        np.testing.assert_allclose(y[output, levels.GROUND], ground, rtol=5e-5)
    assert y.min() > 0
    np.testing.assert_allclose(y.sum(axis=1), 1, rtol=1e-11)
    np.testing.assert_allclose(y[-1], steady_state(20, 5e14 * y[-1] @ levels.CHARGE), rtol=1e-7)
    sums = np.transpose([y[:, levels.CHARGE.astype(int) == charge].sum(axis=1) for charge in range(4)])
    np.testing.assert_allclose(ions.solve(inputs, ions.times)[0] / 5e14, sums, rtol=1e-12)


@pytest.mark.parametrize("temperature", [6, 40])
def test_without_radiation_the_plasma_settles_to_saha_boltzmann(temperature):
    kinetics = Kinetics(temperature, 1e17, radiation=False)
    system = System(kinetics.rhs, kinetics.jacobian, initial_fractions(1e-3), 0)
    y = solve_stiff(system, np.array([1e3]), "lsoda", Control(1e-9, 1e-40))[0]
    ratio = 6.0371e21 * temperature**1.5 / (1e17 * y @ levels.CHARGE)
    saha = levels.WEIGHT * np.exp(-ENERGY / temperature) * ratio**levels.CHARGE
    np.testing.assert_allclose(y, saha / saha.sum(), rtol=1e-6)


def test_rates_and_mean_charges_are_near_published_ones(shared):
    with open(shared / "reference" / "lithium.csv") as file:
        rows = list(csv.DictReader(file))
    checked = set()
    for row in rows:
        temperature, source = float(row["T_e_eV"]), row["source"]
        if source == "Voronov1997":
            ours = rates.ionisation(temperature)[levels.GROUND[int(row["charge"])]]
            assert 0.8 <= ours / float(row["ionisation_cm3_s"]) <= 1.5
        elif source == "Badnell_RR":
            ours = rates.radiative_recombination(temperature)[levels.CHARGE[:93] == int(row["charge"])].sum()
            assert 0.44 <= ours / float(row["recombination_cm3_s"]) <= 1.02
        else:  # Mavrin's fit is for low density
            charge = steady_state(temperature, float(row["n_e_cm3"] or 1e14)) @ levels.CHARGE
            assert charge == pytest.approx(float(row["mean_charge"]), abs=0.083)
        checked.add(source)
    assert len(checked) == 4

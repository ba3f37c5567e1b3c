"""lilan.Solver on mechanisms, against Cantera."""

from pathlib import Path

import cantera as ct
import numpy as np
import pytest
from helpers import MORE_KINDS, TOY_GAS

import lilan
from data_gen.chemistry.equation import GasEquation
from data_gen.chemistry.extract import extract_gas
from data_gen.chemistry.reactors import Reactor
from data_gen.codegen.derivatives import gradients
from data_gen.codegen.evaluate import Evaluator

FUELS = {"h2o2.yaml": "H2", "gri30.yaml": "CH4", str(TOY_GAS): "H2", str(MORE_KINDS): "H2"}
REACTORS = ["constant_pressure", "constant_volume"]


def burning_cells(problem, count=13):
    route = Reactor(problem.text, 1e-6, 1e-15).own_steps(problem.unburnt(np.array([1600, 1e5, 1])), 1e-2)[1]
    return route[:: len(route) // count].clip(0)


def fresh_cells(problem, count):
    inputs = np.random.default_rng(0).uniform(*problem.corners, (count, 3))
    return inputs, problem.initial_cells(inputs)[0]


@pytest.mark.parametrize(
    ("file", "reactor"),
    [*((file, REACTORS[0]) for file in FUELS), ("h2o2.yaml", REACTORS[1]), (str(MORE_KINDS), REACTORS[1])],
)
def test_steps_agree_with_cantera_and_keep_the_totals(file, reactor):
    problem, solver, gas = lilan.Mechanism(file, FUELS[file]), lilan.Solver(file, reactor), ct.Solution(file)
    cells, is_rigid = burning_cells(problem), reactor == "constant_volume"
    dt = np.full(len(cells), 2e-6)
    expected = Reactor(problem.text, 1e-10, 1e-20, constant_volume=is_rigid).advance(cells, dt)
    assert np.abs(expected - cells)[:, 0].max() > 1
    np.testing.assert_allclose(solver.step(cells, dt, rtol=1e-7, atol=1e-18), expected, rtol=3e-6, atol=1e-13)
    loose = solver.step(cells, dt)
    np.testing.assert_allclose(loose, expected, rtol=3e-3, atol=1e-7)
    assert loose.min() >= 0
    np.testing.assert_allclose(solver.step(cells, dt, rtol=2e-3), expected, rtol=2e-2, atol=1e-7)  # by RODAS3

    def totals(cell):
        gas.TPY = cell[0], cell[1], cell[2:]
        held = [gas.u / 1e6, gas.density] if is_rigid else [gas.h / 1e6, gas.P / 1e5]
        return [cell[2:].sum(), *map(gas.elemental_mass_fraction, gas.element_names), *held]

    np.testing.assert_allclose(list(map(totals, loose)), list(map(totals, cells)), rtol=0, atol=1e-12)


@pytest.mark.parametrize("is_rigid", [False, True])
@pytest.mark.parametrize("file", ["gri30.yaml", str(MORE_KINDS)], ids=lambda file: Path(file).stem)
def test_the_jacobian_is_exact(file, is_rigid):
    """The gas assembles it from each rate's derivatives. Here the whole slopes are differentiated instead."""
    equation, rng = GasEquation(extract_gas(ct.Solution(file)), is_rigid, uncertain=[1]), np.random.default_rng(0)
    size, leaves = len(equation.variables), [*equation.cell_states, *equation.cell_inputs, *equation.variables]
    point = [1500, 2e5, *rng.dirichlet(np.ones(equation.n_states - 2)), 1.7, *rng.uniform(0, 0.1, size - 2), 1.2, 1.6]
    found, expected = (
        Evaluator(equation.graph, [equation.graph.value(row.get(j, 0)) for row in rows for j in range(size)], leaves)(
            point
        )
        for rows in (equation.jacobian(), gradients(equation.graph, equation.slopes, equation.variables))
    )
    found, expected = found.reshape(size, size), expected.reshape(size, size)
    assert np.all(np.abs(found - expected) <= 1e-11 * np.abs(expected).max(axis=1, keepdims=True))


@pytest.mark.parametrize("file", ["h2o2.yaml", "gri30.yaml"])
def test_no_fresh_mixture_misses_its_ignition_in_one_long_step(file):
    problem = lilan.Mechanism(file, FUELS[file], T=(950, 1500), p=(1e5, 1e6))
    (inputs, cells), solver = fresh_cells(problem, 8), lilan.Solver(file)
    for dt in np.geomspace(1e-5, 0.1, 5):
        truth = Reactor(problem.text, 1e-7, 1e-18).advance(cells, np.full(len(cells), dt))
        np.testing.assert_allclose(solver.step(cells, dt)[:, 0], truth[:, 0], atol=3)
    assert (truth[:, 0] > inputs[:, 0] + 400).sum() > 3


def test_a_cells_result_does_not_depend_on_its_neighbours():
    solver, rng = lilan.Solver("h2o2.yaml"), np.random.default_rng(0)
    cells = rng.choice(burning_cells(lilan.Mechanism("h2o2.yaml", "H2")), 3001)
    dt, order = 10 ** rng.uniform(-8, -1, len(cells)), rng.permutation(len(cells))
    together = solver.step(cells, dt, threads=2)
    np.testing.assert_array_equal(solver.step(cells[order], dt[order], threads=1), together[order])
    np.testing.assert_array_equal(solver.step(cells[7:8], dt[7:8]), together[7:8])


@pytest.mark.slow
def test_a_reaction_of_fractional_order_stops_when_its_fuel_is_gone():
    text = TOY_GAS.read_text().partition("\nreactions:")[0]
    reaction = (
        "- equation: H2 + 0.5 O2 => H2O\n  rate-constant: {A: 1.0e+9, b: 0, Ea: 9000}\n  orders: {H2: 0.25, O2: 1.5}\n"
    )
    Path("global.yaml").write_text(f"{text}\nreactions:\n{reaction}")
    problem = lilan.Mechanism("global.yaml", "H2", phi=0.5)
    first = problem.unburnt(np.array([1200, 1e5, 0.5]))
    after = lilan.Solver(problem).step([first], 10.0)[0]
    assert 0 <= after[2] < 1e-12
    assert after[7] == pytest.approx(first[2] * 18.015 / 2.016, rel=1e-9)


def test_ghost_cells_undershoots_and_other_units():
    solver, cells = lilan.Solver("h2o2.yaml"), burning_cells(lilan.Mechanism("h2o2.yaml", "H2"))[:4]
    cells[0], cells[1] = np.nan, 0
    cells[2, [3, 11]] += [-1e-3 - cells[2, 3], 1e-3 + cells[2, 3]]
    after = solver.step(cells, [0, 0, 1e-6, 1e-6])
    np.testing.assert_array_equal(after[:2], cells[:2])
    assert after[2].min() >= 0
    assert after[2, 2:].sum() == pytest.approx(cells[2, 2:].sum(), abs=1e-15)
    before = cells.copy()
    cells[1, :2] = before[1, :2] = 300, 1e5
    with pytest.raises(lilan.InputError, match="row 1 has no mass"):
        solver.step(cells, [0, 1e-6, 1e-6, 1e-6], out=cells)
    np.testing.assert_array_equal(cells, before)
    for factors, message in (([1, 1e-5, *[1] * 10], "must be in Pa"), ([1, 1, *[100] * 10], "do not sum to one")):
        with pytest.warns(lilan.OutOfRangeWarning, match=message):
            solver.step(cells[3:] * factors, 1e-6)


def test_a_shock_tube_with_uncertain_rates_has_canteras_delay():
    uncertain = {"O2 + H <=> OH + O": 3, 2: 2}
    problem = lilan.Mechanism("h2o2.yaml", mixture="H2:8,O2:4,AR:88", reactor="constant_volume", uncertain=uncertain)
    assert problem.input_names == ["T", "p", "k10", "k2"]
    assert problem.bounds["k10"] == (1 / 3, 3)
    gas = ct.Solution("h2o2.yaml")
    gas.TPX = 1100, 1e5, "H2:8,O2:4,AR:88"
    gas.set_multiplier(2.5, 10)
    gas.set_multiplier(0.6, 2)
    network = ct.ReactorNet([ct.IdealGasReactor(gas, clone=False)])
    inputs = np.array([[1100, 1e5, 2.5, 0.6]])
    (delay,) = problem.delays(inputs)
    network.advance(delay)
    assert pytest.approx(1500, abs=0.3) == gas.T
    network.advance(1e-2)
    np.testing.assert_allclose(
        lilan.Solver(problem).predict(inputs, [1e-2])[0, 0], [gas.T, *gas.Y], rtol=1e-3, atol=1e-12
    )


def test_the_most_sensitive_rate_of_hot_hydrogen_is_the_chain_branching():
    from data_gen.sets.sampling import Sampling

    problem = lilan.Mechanism("h2o2.yaml", "H2", T=(1200, 1400), uncertain=3)
    assert next(iter(problem.uncertain_reactions.items())) == ("k10", "H + O2 <=> O + OH")
    multipliers = problem.sample(Sampling(2, 2, 2000, "random"), "test")[:, 3:]
    np.testing.assert_allclose(np.quantile(np.log2(multipliers), [0, 0.25, 0.5, 1]), [-1, -0.5, 0, 1], atol=0.04)


@pytest.mark.parametrize(
    ("uncertain", "message"),
    [
        ({99: 2}, "there is no reaction 99"),
        ({"H + CO <=> HCO": 2}, "there is no reaction 'H"),
        ({"2 HO2 <=> H2O2 + O2": 2}, "Give the index of each"),
        ({3: 1}, "Give a number above 1"),
        ({10: 2, "H + O2 <=> O + OH": 2}, "twice"),
        (30, "Give up to 29"),
        ("all", "Give a count"),
    ],
)
def test_bad_uncertain_rates_are_refused(uncertain, message):
    with pytest.raises(lilan.InputError, match=message):
        lilan.Mechanism("h2o2.yaml", "H2", uncertain=uncertain)

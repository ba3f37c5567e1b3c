"""What a stepper promises by construction, and its accuracy against Cantera and a known solution."""

import pickle
import tracemalloc
import warnings

import cantera as ct
import numpy as np
import pytest
from helpers import metrics, python
from hypothesis import given
from hypothesis import strategies as st
from toys import chain_solution

import lilan

GAS = ct.Solution("h2o2.yaml")
ATOMS = np.array([[GAS.n_atoms(name, element) for name in GAS.species_names] for element in "HON"])
backends = pytest.mark.parametrize("backend", ["native", "torch"])


@pytest.fixture(scope="module")
def stepper(hydrogen_run):
    return lilan.load(hydrogen_run)


def fresh(T, phi=1.0):
    GAS.TP = T, ct.one_atm
    GAS.set_equivalence_ratio(phi, "H2", "O2:1,N2:3.76")
    return np.array([[T, ct.one_atm, *GAS.Y]])


def ignition(T, phi, dt, count):
    """Cantera's states after 0, 1, ... steps."""
    rows = [fresh(T, phi)[0]]
    network = ct.ReactorNet([ct.IdealGasConstPressureReactor(GAS, clone=False)])
    for step in range(1, count):
        network.advance(step * dt)
        rows.append([GAS.T, GAS.P, *GAS.Y.clip(0)])
    return np.array(rows)


def wild_cells(seed, count=40):
    """Compositions far from any flame's, with zeros in them."""
    rng = np.random.default_rng(seed)
    fractions = 10 ** rng.uniform(-12, 0, (count, 10)) * (rng.random((count, 10)) < 0.7)
    fractions[:, [1, 2, 4]] *= 0.01  # more atoms would heat the gas far beyond NASA's polynomials
    fractions[:, -1] += 0.5
    return np.column_stack(
        [rng.uniform(300, 2800, count), np.full(count, 1e5), fractions / fractions.sum(axis=1, keepdims=True)]
    )


def enthalpies(cells):
    """Over the heat capacity, in K."""
    states = ct.SolutionArray(GAS, len(cells))
    states.TPY = cells[:, 0], cells[:, 1], cells[:, 2:]
    return states.h / 1500


@backends
@given(seed=st.integers(0, 10_000), dt=st.sampled_from([1e-9, 1e-7, 1e-6, 5e-6]))
def test_any_cell_keeps_its_elements_mass_and_enthalpy_and_stays_positive(stepper, backend, seed, dt):
    cells = wild_cells(seed)
    after = stepper.step(cells, dt, backend=backend, out_of_range="ignore")
    assert after.min() >= 0
    assert np.array_equal(after[:, 1], cells[:, 1])
    assert np.abs(after - cells)[:, 0].max() > 1e-3
    change = (after - cells)[:, 2:]
    assert np.abs(change / GAS.molecular_weights @ ATOMS.T).max() < 1e-13
    assert np.abs(change.sum(axis=1)).max() < 1e-12
    assert np.abs(enthalpies(after) - enthalpies(cells)).max() < 1e-8


@backends
def test_short_steps_shrink_in_proportion_and_long_ones_are_split(stepper, backend):
    cells = ignition(1200, 1.2, 5e-6, 20)

    def step(cells, dt):
        return stepper.step(cells, dt, backend=backend)

    assert np.array_equal(step(cells, 0), cells)
    tenth, shortest = ((step(cells, dt) - cells)[:, 2:] for dt in (1e-8, 1e-7))
    np.testing.assert_allclose(10 * tenth, shortest, rtol=1e-9, atol=1e-15)
    np.testing.assert_allclose(step(cells, 5.4e-6), step(step(step(cells, 1.8e-6), 1.8e-6), 1.8e-6), 1e-5, 1e-14)


def test_a_cells_step_depends_on_no_other_cell_or_thread(stepper):
    cells = np.tile(ignition(1100, 0.8, 4e-6, 37), (400, 1))
    dt = np.random.default_rng(0).choice([0, 3e-8, 1e-6, 7e-6], len(cells))
    together = stepper.step(cells, dt, threads=2)
    assert np.array_equal(together, stepper.step(cells, dt, threads=1))
    assert np.array_equal(together[:50], [stepper.step(cells[[row]], dt[row])[0] for row in range(50)])
    np.testing.assert_allclose(together[:99], stepper.step(cells[:99], dt[:99], backend="torch"), 3e-4, 1e-12)


@pytest.mark.parametrize(("T", "phi"), [(1030, 0.7), (1310, 1.7)])
def test_repeated_steps_ignite_when_cantera_does_and_end_in_equilibrium(stepper, T, phi):
    expected, found = ignition(T, phi, 1e-6, 400)[:, 0], [fresh(T, phi)]
    for _ in range(399):
        found.append(stepper.step(found[-1], 1e-6))
    heating = np.vstack(found)[:, 0]
    ours, true = (np.interp(T + 400, np.maximum.accumulate(curve), np.arange(400)) for curve in (heating, expected))
    assert ours == pytest.approx(true, rel=0.01)
    GAS.equilibrate("HP")
    assert stepper.step(found[-1], 0.2)[0, 0] == pytest.approx(GAS.T, abs=1)  # 100,000 steps


@backends
def test_cold_gas_stays_exactly_as_it_is(stepper, backend):
    cells = np.vstack([fresh(300, 0.6), fresh(300, 1.9)])
    assert np.array_equal(stepper.step(cells, 1e-4, backend=backend), cells)


def test_the_report_and_metrics_judge_long_runs(hydrogen_run):
    found, page = metrics(hydrogen_run), (hydrogen_run / "report.html").read_text()
    assert found["test/delay_error_max"] < 0.02
    assert max(found["test/run_temperature_error"], found["test/drift_temperature_error"]) < 5
    assert all(f'alt="{name}"' in page for name in ("Long runs", "Ignition delays", "Drift", "Error by component"))


def test_a_step_in_place_takes_no_memory_and_any_layout(stepper):
    cells = np.tile(ignition(1200, 1, 5e-6, 20), (10_000, 1))
    expected, columns = stepper.step(cells, 1e-6), np.asfortranarray(cells)
    tracemalloc.start()
    assert stepper.step(cells, 1e-6, out=cells) is cells
    stepper.step(columns, 1e-6, out=columns)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < cells.nbytes / 10
    assert np.array_equal(cells, expected)
    assert np.array_equal(columns, expected)


@backends
def test_cells_outside_the_trained_range_are_named(stepper, backend):
    cells = np.repeat(fresh(1000), 5, axis=0)
    cells[1, 1], cells[3, 2:] = 5e5, 0.9 * cells[3, 2:]
    cells[4, 3] = -1e-12  # a flow code's rounding
    with pytest.warns(lilan.OutOfRangeWarning, match="p is outside .*do not sum to one") as caught:
        assert stepper.step(cells, 1e-6, backend=backend).min() >= 0
    assert list(caught[0].message.rows) == [1, 3]
    with pytest.raises(lilan.InputError, match=r"2 cells \(1, 3\)"):
        stepper.step(cells, 1e-6, backend=backend, out_of_range="raise")


@backends
@pytest.mark.parametrize(
    ("column", "value", "dt", "message"),
    [
        (4, np.nan, 1e-6, "O is nan in row 2"),
        (0, -5, 1e-6, "T is -5 in row 2"),
        (0, 1000, -1e-6, "dt = -1e-06 is impossible"),
        (0, 1000, np.nan, "dt = nan is impossible"),
        (0, 1000, 1e3, "from 0 to 2"),
        (0, 1000, [1e-6] * 2, r"one number or \(3,\)"),
    ],
)
def test_bad_cells_are_refused_before_anything_is_overwritten(stepper, backend, column, value, dt, message):
    cells = ignition(1400, 1, 5e-6, 3)
    cells[2, column] = value
    before = cells.copy()
    for out in (None, cells):
        with pytest.raises(lilan.InputError, match=message):
            stepper.step(cells, dt, out=out, backend=backend)
    assert np.array_equal(cells, before, equal_nan=True)


@backends
def test_a_late_refusal_leaves_every_cell_as_it_was(stepper, backend):
    cells = np.tile(ignition(1400, 1, 5e-6, 3), (500, 1))
    far, empty = cells.copy(), cells.copy()
    far[-1, 1], empty[-1, 2:] = 5e5, 0
    for given_cells, options in ((far, {"out_of_range": "raise"}), (empty, {})):
        before = given_cells.copy()
        with pytest.raises(lilan.InputError, match="1499"):
            stepper.step(given_cells, 1e-6, out=given_cells, backend=backend, **options)
        assert np.array_equal(given_cells, before)


@backends
def test_a_ghost_cell_is_left_alone_and_clipping_adds_no_mass(stepper, backend):
    cells = ignition(1400, 1, 5e-6, 4)
    cells[0], cells[1] = np.nan, 0
    cells[3, [8, 11]] = -1e-4, cells[3, [8, 11]].sum() + 1e-4
    after = stepper.step(cells, [0, 0, 1e-6, 1e-6], backend=backend, out_of_range="ignore")
    assert np.array_equal(after[:2], cells[:2], equal_nan=True)
    assert after[2:].min() >= 0
    np.testing.assert_allclose(after[2:, 2:].sum(axis=1), 1, rtol=1e-12)


def test_other_units_are_named_with_a_tolerance_too(stepper):
    in_bar, in_percent = fresh(1200), fresh(1200)
    in_bar[0, 1], in_percent[0, 2:] = 1, 100 * in_percent[0, 2:]
    for cells, message in ((in_bar, "must be in Pa"), (in_percent, "do not sum to one")):
        with pytest.warns(lilan.OutOfRangeWarning, match=message):
            stepper.step(cells, 1e-6, tolerance=0.05)


def test_wrong_arguments_are_refused(stepper, chain_stepper_run):
    cells = np.repeat(fresh(1000), 3, axis=0)
    for options, message in [
        ({"states": cells[:, 1:]}, r"must be \(N, 12\)"),
        ({"out": cells.astype(np.float32)}, "float64"),
        ({"states": cells[:2], "out": cells[1:]}, "overlaps"),
        ({"inputs": [1.0]}, "has no inputs"),
    ]:
        with pytest.raises(lilan.InputError, match=message):
            stepper.step(**{"states": cells, "dt": 1e-6} | options)
    with pytest.raises(lilan.InputError, match=r"inputs is missing. Give \(k, a\)"):
        lilan.load(chain_stepper_run).step([[1, 0, 0]], 0.1)
    assert stepper.step(cells[:0], 1e-6).shape == (0, 12)


def test_stepping_imports_neither_cantera_nor_torch(hydrogen_run, stepper):
    code = (
        f"import sys, lilan; print(lilan.load({str(hydrogen_run)!r}).step({fresh(1400).tolist()}, 1e-4)[0, 0])\n"
        "assert not {'cantera', 'torch', 'lightning'} & set(sys.modules)"
    )
    assert float(python(code).stdout) == pickle.loads(pickle.dumps(stepper)).step(fresh(1400), 1e-4)[0, 0] > 2000


@backends
def test_an_odes_steps_follow_its_known_solution_and_keep_its_total(chain_stepper_run, backend):
    stepper, inputs = lilan.load(chain_stepper_run), np.random.default_rng(0).uniform([1, 1], [2, 3], (20, 2))
    states = inputs[:, 1:] * [1, 0, 0]
    with warnings.catch_warnings(action="error"):
        for _ in range(30):
            states = stepper.step(states, 0.1, inputs=inputs, backend=backend)
    np.testing.assert_allclose(states, chain_solution(inputs, np.array([3.0]))[:, 0], atol=0.05)
    np.testing.assert_allclose(states.sum(axis=1), inputs[:, 1], rtol=1e-14)
    assert states.min() >= 0

"""The solver as an FMU, against closed forms and Cantera."""

from pathlib import Path

import cantera
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmus import Instance, simulate
from helpers import ROOT, TOY_GAS
from toy_signals import exchange_solution

import lilan
from data_gen.codegen.evaluate import Evaluator
from data_gen.codegen.graph import Graph
from data_gen.problems import builtin_problem

pytestmark = pytest.mark.slow

PROBLEMS = """
import numpy as np
import lilan

def dosed(t, y, p):
    return [-{"slow": 0.5, "fast": 2.0}[p["kind"]] * y[0] + (1.0 if 1.0 <= t < 1.01 else 0.0)]

dosing = lilan.ODEProblem(
    dosed,
    lambda p: [np.sqrt(p["amount"])],
    {"amount": (1, 4), "kind": lilan.Choice("slow", "fast")},
    np.linspace(0.5, 3, 6),
    switch_times=[1.0, 1.01],
    units={"time": "h"},
    outputs=lambda t, y, p: {"scaled": t * y[0] / p["amount"]},
)
blowing_up = lilan.ODEProblem(lambda t, y, p: [y[0] ** 2], lambda p: [1 / p["pole"]], {"pole": (1, 2)}, [0, 0.5])
opaque = lilan.ODEProblem(lambda t, y, p: [-y[0]], lambda p: [float(str(p["a"]))], {"a": (1, 2)}, [0, 1])
"""


@pytest.fixture
def export(cli):
    def run(system, *options):
        Path("problems.py").write_text(PROBLEMS)
        return cli("export", "--solver", system, "--format", "fmu", "-o", "solver.fmu", *options)

    return run


def test_signals_are_inputs_and_the_importer_sets_the_tolerance(export):
    export(f"{ROOT / 'tests' / 'toy_signals.py'}:exchange", "--fmi", "3")
    instance = Instance("solver.fmu")
    assert [instance.names(kind) for kind in ("parameter", "input", "output")] == [["k", "total"], ["u"], ["A", "B"]]
    assert [instance[name] for name in ("k", "total", "u")] == [1.25, 1.5, 1.0]  # A surrogate starts there too.
    times, u = np.array([0, 0.01, 0.5, 0.5, 3, 1e4]), np.array([1, 9, 0, 2, 0.3, 1.0])
    expected = exchange_solution([[3.0, 5.0]], times, u)[0]
    errors = [
        np.abs(simulate("solver.fmu", [3, 5], times, {"u": u}, rtol).outputs - expected).max()
        for rtol in (1e-3, None, 1e-10)
    ]
    assert errors[0] > 100 * errors[2] and errors[1] < 1e-6 and errors[2] < 1e-9


def test_forcing_choices_and_derived_outputs(export):
    assert "counts time in h" in export("problems.py:dosing")
    times = np.array([0.5, 0.9, 3.0])  # The pulse lies within the second step.
    for position, rate in enumerate((0.5, 2.0)):
        pulse = (np.exp(0.01 * rate) - 1) / rate * np.exp(-rate * (times - 1)) * (times > 1)
        state = np.sqrt(3) * np.exp(-rate * (times - 0.5)) + pulse
        found = simulate("solver.fmu", [3, position], times).outputs
        np.testing.assert_allclose(found, np.column_stack([state, times * state / 3]), rtol=1e-6)
    instance = Instance("solver.fmu")
    with pytest.raises(FMICallException):
        instance.initialize(0.0)
    assert "must start at t = 0.5" in instance.log[0][1]
    with pytest.raises(FMICallException):
        instance.initialize(0.5, amount=-1.0)
    assert "no valid, finite state" in instance.log[1][1]


def test_a_step_that_cannot_be_solved_leaves_the_state(export):
    export("problems.py:blowing_up")
    instance = Instance("solver.fmu").initialize(pole=1.0)
    with pytest.raises(FMICallException):
        instance.step(2.0)
    assert "The solver failed" in instance.log[0][1]
    assert instance.step(0.5) and instance["y1"] == pytest.approx(2, rel=1e-6)


def test_an_initial_state_that_cannot_be_compiled_is_refused(refused):
    Path("problems.py").write_text(PROBLEMS)
    assert "its initial_state" in refused("export", "--solver", "problems.py:opaque", "--format", "fmu", "-o", "a.fmu")


def test_a_mechanisms_file_takes_a_whole_cell(export):
    export(TOY_GAS, "--reactor", "constant_volume", "--start", "T=1400")
    gas, instance = cantera.Solution(TOY_GAS), Instance("solver.fmu")
    assert instance.names("parameter") == [f"{name}_in" for name in instance.names("output")]
    assert instance["T_in"] == 1400 and instance.variables["T"].unit == "K"
    assert instance.initialize().log == []
    for wrong in ({"T_in": 20}, {"p_in": 1}, {f"{gas.species_names[0]}_in": 0.2}):
        (warning,) = Instance("solver.fmu").initialize(**wrong).log
        assert "implausible" in warning[1]
    gas.TPY = 1400, 2e5, np.ones(gas.n_species)
    times, first = [0, 1e-6, 1e-4], [gas.T, gas.P, *gas.Y]
    reactor = cantera.IdealGasReactor(gas, clone=False)
    cantera.ReactorNet([reactor]).advance(times[-1])
    assert abs(gas.T - 1400) > 1
    np.testing.assert_allclose(simulate("solver.fmu", first, times).outputs[-1], [gas.T, gas.P, *gas.Y], 1e-4, 1e-9)


def test_lithium_starts_from_its_densities():
    problem, graph = builtin_problem("cr_full"), Graph()
    inputs = graph.leaves("input", 3)
    found = Evaluator(graph, problem.traced_initial_state(graph, inputs), inputs)(problem.corners.T).T
    np.testing.assert_allclose(found, problem.initial_cells(problem.corners)[0], rtol=1e-12)


def test_a_mixture_starts_from_its_conditions(export):
    export("hydrogen")
    solver, inputs = lilan.Solver("hydrogen"), [1200, 1e5, 0.8]
    assert Instance("solver.fmu").names("output") == solver.predicted_names
    expected = solver.predict([inputs], rtol=1e-8)[0]
    np.testing.assert_allclose(simulate("solver.fmu", inputs, solver.times).outputs, expected, rtol=2e-3, atol=1e-8)

"""Small equations on which a stiff solver is easily wrong in silence, against exact solutions or LSODA's."""

import signal
import subprocess
import sys

import numpy as np
import pytest
from scipy.integrate import odeint

import lilan

pytestmark = pytest.mark.filterwarnings("error:.*is solved by SciPy", "error:lilan's solver gave up")


def solver_of(rhs, start, times, inputs=None, **options):
    return lilan.Solver(lilan.ODEProblem(rhs, start, inputs, times, **options))


def test_values_between_the_steps_of_a_fast_state_are_right():
    times, rates = np.linspace(0, 12, 97), np.array([[1e3], [1e5], [1e8]])
    solver = solver_of(lambda t, y, p: [2, p["k"] * (np.cos(y[0]) - y[1])], [0, 1], times, {"k": (1e2, 1e9)})
    exact = (rates**2 * np.cos(2 * times) + 2 * rates * np.sin(2 * times) + 4 * np.exp(-rates * times)) / (rates**2 + 4)
    for rtol in (1e-3, 1e-7):
        np.testing.assert_allclose(solver.predict(rates, rtol=rtol)[..., 1], exact, atol=10 * rtol)


@pytest.mark.parametrize("rtol", [1e-2, 1e-6])
def test_a_rows_result_does_not_depend_on_its_neighbours(rtol):
    """Some rows oscillate, some grow, and some have a fast state, so each check is needed by a few lanes only."""

    def rhs(t, y, p):
        growth = p["gain"] - y[0] ** 2 - y[1] ** 2
        return [growth * y[0] - p["w"] * y[1], growth * y[1] + p["w"] * y[0], p["k"] * (y[0] - y[2])]

    solver = solver_of(rhs, [1e-3, 0, 0], np.linspace(0, 9, 30), {"gain": (-2, 2), "w": (0, 1), "k": (1, 1e6)})
    rng = np.random.default_rng(0)
    rows = np.column_stack([rng.uniform(-2, 2, 24), rng.choice([0, 0.5], 24), 10 ** rng.uniform(0, 6, 24)])
    alone = np.vstack([solver.predict([row], rtol=rtol) for row in rows])
    assert np.array_equal(solver.predict(rows, rtol=rtol), alone)
    cells, spans = alone[:, 5], 10 ** rng.uniform(-3, 1, 24)
    stepped = [solver.step([cell], dt, inputs=row, rtol=rtol) for cell, dt, row in zip(cells, spans, rows, strict=True)]
    assert np.array_equal(solver.step(cells, spans, inputs=rows, rtol=rtol), np.vstack(stepped))


def test_rtol_leaves_atol_as_it_is():
    solver = solver_of(lambda t, y, p: 2 * y, [3.0], [0, 10, 30])
    assert np.array_equal(solver.predict(), solver.predict(rtol=1e-7))
    assert solver.predict(rtol=1e-4)[0, -1, 0] == pytest.approx(3 * np.exp(60), rel=3e-3)
    assert solver.step([[3.0]], 4.0).item() == pytest.approx(3 * np.exp(8), rel=3e-5)


@pytest.mark.parametrize("count", [1, 2, 4])
def test_any_number_of_seeds_grow(count):
    solver = solver_of(lambda t, y, p: 3 * y * (1 - y), [0.1] * count, [0, 1])
    exact = 1 / (1 + (1e12 - 1) * np.exp(-30))
    np.testing.assert_allclose(solver.step([[1e-12] * count], 10.0, rtol=1e-4), exact, rtol=3e-3)
    np.testing.assert_allclose(solver.step([[1e-12] * count], 1e3, rtol=1e-2), 1, rtol=1e-2)


def test_a_growing_oscillation_reaches_its_cycle():
    def hopf(t, y, p):
        growth = 0.2 - y[0] ** 2 - y[1] ** 2
        return [growth * y[0] - y[1], growth * y[1] + y[0]]

    after = solver_of(hopf, [1e-3, 0], [0, 80]).step([[1e-3, 0]], 80.0, rtol=1e-4)[0]
    np.testing.assert_allclose(after, np.sqrt(0.2) * np.array([np.cos(80), np.sin(80)]), atol=3e-3)


@pytest.mark.parametrize("rtol", [1e-2, 1e-6])
def test_a_rate_that_saturates_stops_with_its_substrate(rtol):
    def rhs(t, y, p):
        rate = 2 * y[0] / (p["K"] + y[0])
        return [-rate, rate]

    solver, constants = solver_of(rhs, [1, 0], [0, 2], {"K": (1e-9, 1e-2)}), [[1e-9], [1e-5], [1e-2]]
    np.testing.assert_allclose(solver.step([[1, 0]] * 3, 2.0, inputs=constants, rtol=rtol), [[0, 1]] * 3, atol=1e-6)


def test_a_state_that_really_goes_negative_is_not_clipped():
    solver = solver_of(lambda t, y, p: [p["feed"] - y[0]], [1], [0, 1, 5], {"feed": (0.5, 2)})
    np.testing.assert_allclose(solver.predict([[-2]])[0, :, 0], 3 * np.exp(-solver.times) - 2, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:lilan's solver gave up", "ignore:overflow")
@pytest.mark.parametrize("rhs", [lambda t, y, p: y**3, lambda t, y, p: -1 / y], ids=["blow-up", "pole"])
def test_a_solution_that_ends_is_unsolved(rhs):
    solver = solver_of(rhs, [1.0], [0, 0.25])  # both end at t = 1/2
    with pytest.warns(RuntimeWarning, match="could not be solved"):
        assert np.isnan(solver.predict(times=[0.25, 3])).all()
    assert solver.unsolved.tolist() == [0]
    for rtol in (1e-2, 1e-6):
        with pytest.warns(RuntimeWarning, match="pole or a blow-up"):
            solver.step([[1.0], [1.0]], [0.25, 3], rtol=rtol)
        assert solver.unsolved.tolist() == [1]


PULSES = {
    "by the time": lambda t, y, p: [1, 50.0 if 7.31 < t < 7.35 else 0.0],
    "by a state": lambda t, y, p: [1, 50.0 * (abs(y[0] - 7.33) < 0.02)],
    "smooth": lambda t, y, p: [1, 200 / np.sqrt(np.pi) * np.exp(-(((t - 7.33) / 0.01) ** 2))],
}


@pytest.mark.parametrize("name", PULSES)
def test_a_pulse_that_the_asked_times_resolve_is_seen(name):
    solver = solver_of(PULSES[name], [0, 1], [0, 5, 10])
    assert solver.predict(times=np.linspace(0, 10, 1001))[0, -1, 1] == pytest.approx(3, rel=1e-5)


def test_a_source_may_jump_into_an_empty_fast_state():
    def rhs(t, y, p):
        source = 1e8 if t % 10 > 4 else 0.0
        return [source - 1e6 * y[0], 1e6 * y[0]]

    states = solver_of(rhs, [0, 0], np.linspace(0, 27, 10)).predict()[0]
    np.testing.assert_allclose(states[-1], [100, 15e8], rtol=1e-5)


def test_a_day_of_photochemistry_is_what_lsoda_finds():
    def rhs(t, y, p):
        sun = np.maximum(0, np.sin(2 * np.pi * (t / 86400 - 0.25))) ** 2
        no2, no, o3, o = y
        split, formed, back = 8e-3 * sun * no2, 7e4 * o, 2e-14 * no * o3
        return [back - split, split - back, formed - back, split - formed]

    start, times = [2e11, 1e10, 8e11, 0], np.linspace(0, 86400, 49)
    truth = odeint(rhs, start, times, (None,), rtol=1e-11, atol=1e-6, hmax=100, mxstep=100_000, tfirst=True)
    np.testing.assert_allclose(solver_of(rhs, start, times).predict()[0], truth, rtol=2e-5, atol=1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lilan.Solver("cr").predict([lilan.Solver("cr")._problem.centre], atol=1e7), "share of n_A"),
        (lambda: lilan.Solver("robertson").predict([[0.04, 3e7, 1e4]], atol=10), "larger than the states"),
        (lambda: lilan.Solver("robertson").step([[1, 0, 0]], 1, inputs=[0.04, 3e7, 1e4], atol=10), "larger than"),
        (lambda: solver_of(lambda t, y, p: -y, [1e-9], [0, 1], atol=1e-6).predict(), "larger than the states"),
        (lambda: lilan.Solver("hydrogen").predict([[1200, 1e5, 1]], atol=1e7), "mass fractions"),
    ],
)
def test_an_atol_that_is_larger_than_the_states_is_refused(call, message):
    with pytest.raises(lilan.InputError, match=message):
        call()


@pytest.mark.filterwarnings("default:lilan's solver gave up")
def test_it_says_when_single_rows_go_to_scipy(monkeypatch):
    monkeypatch.setattr("data_gen.solvers.rosenbrock.DOUBLE_TRIES", 300)
    solver = solver_of(lambda t, y, p: [p["w"] * y[1], -p["w"] * y[0]], [0, 1], [0, 1], {"w": (1, 2)})
    with pytest.warns(RuntimeWarning, match="gave up on 1 of 2 trajectories.*w=200"):
        states = solver.predict([[1], [200]])
    np.testing.assert_allclose(states[:, -1, 0], np.sin([1, 200]), atol=1e-5)
    assert len(solver.unsolved) == 0


LONG_CALL = """
import signal, sys, threading, numpy as np, lilan
signal.signal(signal.SIGINT, signal.default_int_handler)
solver = lilan.Solver(lilan.ODEProblem(lambda t, y, p: [y[1], -p[0] * y[0]], [1, 0], {"k": (1, 2)}, [0, 1]))
solver.predict([[1.0]])
threading.Timer(0.5, print, ["solving"], {"flush": True}).start()
solver.predict(np.ones((1_000_000, 1)), [2000.0], threads=int(sys.argv[1]))
"""


@pytest.mark.parametrize("threads", ["1", "2"])
def test_ctrl_c_ends_a_call_that_would_take_an_hour(threads):
    command = [sys.executable, "-c", LONG_CALL, threads]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "solving\n"
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()

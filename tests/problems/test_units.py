"""Units and durations are converted exactly, or refused."""

import datetime
from functools import partial

import numpy as np
import pandas
import pytest

import lilan
from data_gen.base.units import Conversions, converted
from data_gen.simulators.results import BadResult, checked_result
from lilan.analysis.columns import read_columns

SECONDS = np.array([0.0, 60, 120, 600])
NANOSECONDS = (1e9 * SECONDS).astype("timedelta64[ns]")
DURATIONS = {
    "nanoseconds": NANOSECONDS,
    "minutes": NANOSECONDS.astype("timedelta64[m]"),
    "NumPy's in a list": list(NANOSECONDS),
    "NumPy's as objects": np.array(list(NANOSECONDS), object),
    "after a plain zero": [0, *NANOSECONDS[1:]],
    "an index": pandas.to_timedelta(SECONDS, unit="s"),
    "a series": pandas.Series(NANOSECONDS),
    "Arrow's": pandas.Series(NANOSECONDS).astype("duration[ns][pyarrow]"),
    "Python's": [datetime.timedelta(seconds=value) for value in SECONDS],
}


def decay(times, **options):
    return lilan.ODEProblem(lambda t, y, p: [-p["k"] * y[0]], [1], {"k": (0.002, 0.01)}, times, **options)


@pytest.mark.parametrize(
    ("unit", "target", "value", "difference"),
    [
        ("1/min", "s-1", 2 / 60, 2 / 60),
        ("Hz", "1/s", 2, 2),
        ("Minutes", "sec", 120, 120),
        ("deg", "rad", np.pi / 90, np.pi / 90),
        ("rpm", "rad/s", np.pi / 15, np.pi / 15),
        ("g/kg", "kg/kg", 0.002, 0.002),
        ("mL/L", "m^3/m^3", 0.002, 0.002),
        ("kg/kg", "1", 2, 2),
        ("%", "1", 0.02, 0.02),
        ("kJ/(kg K)", "J/kg/K", 2000, 2000),
        ("cm\u00b3 mol\u207b\u00b9", "m3/mol", 2e-6, 2e-6),
        ("\u00b5m", "mm", 0.002, 0.002),
        ("\u00b0C", "C", 2, 2),
        ("K", "deg C", -271.15, 2),
        ("C", "K", 275.15, 2),
        ("degF", "degC", -50 / 3, 10 / 9),
        ("mC", "C", 0.002, 0.002),
        ("widgets / m^2", "widgets/m2", 2, 2),
    ],
)
def test_a_value_and_a_difference_are_converted(unit, target, value, difference):
    found = [converted(np.array([2.0]), unit, target, are_differences)[0] for are_differences in (False, True)]
    np.testing.assert_allclose(found, [value, difference])


def test_only_a_name_that_says_mole_fraction_settles_parts_per_million():
    assert Conversions("table").apply("X_H2", np.array([500.0]), "ppm", "mol/mol") == pytest.approx(5e-4)
    with pytest.raises(lilan.InputError, match="ambiguous"):
        Conversions("table").apply("dopant", np.array([500.0]), "ppm", "mol/mol")


def test_a_difference_of_temperatures_converts_but_one_of_decibels_does_not():
    assert converted(np.array([0.5]), "delta_degC", "degC", are_differences=True) == pytest.approx(0.5)
    with pytest.raises(lilan.InputError, match="no fixed size"):
        converted(np.array([0.5]), "dBm", "W", are_differences=True)


@pytest.mark.parametrize(
    "pair",
    [
        ("%", "kg/kg"),
        ("%", "mol/mol"),
        ("ppm", "kg/kg"),
        ("ppm", "1"),
        ("ppm", "%"),
        ("g/kg", "mol/mol"),
        ("kg/kg", "mol/mol"),
        ("g/kg", "1"),
        ("mL/L", "g/kg"),
        ("mg/kg/s", "1/s"),
        ("deg", "1"),
        ("deg", "%"),
        ("Hz", "rad/s"),
        ("rpm", "Hz"),
        ("rpm", "1/s"),
        ("dB", "1"),
    ],
)
def test_an_ambiguous_conversion_is_refused_in_both_directions(pair):
    for unit, target in (pair, pair[::-1]):
        with pytest.raises(lilan.InputError, match="ambiguous"):
            converted(np.ones(1), unit, target)


@pytest.mark.parametrize("form", DURATIONS)
def test_durations_become_seconds_or_the_problems_own_unit(form):
    durations = DURATIONS[form]
    problem = decay(durations, switch_times=durations[1:2], max_step=list(durations)[1])
    assert (problem.times.tolist(), problem.switch_times.tolist(), problem.max_step) == (SECONDS.tolist(), [60], 60)
    np.testing.assert_allclose(decay(durations, units={"time": "min"}).times, SECONDS / 60)
    simulator = lilan.Simulator(lambda p, t: t, {"k": (1, 2)}, durations, timeout=list(durations)[1])
    assert (simulator.times.tolist(), simulator.timeout) == (SECONDS.tolist(), 60)
    table = read_columns({"quantity": "y1", "time": durations, "value": 1, "sigma": 1})
    assert (table.numbers("time").tolist(), table.units["time"]) == (SECONDS.tolist(), "s")


def test_durations_are_refused_where_a_call_takes_only_numbers():
    solver = lilan.Solver(decay(SECONDS))
    for durations in DURATIONS.values():
        for call, arguments in [
            (solver.predict, ([[0.005]], durations)),
            (solver.predict, ({"k": durations},)),
            (partial(solver.step, inputs=[0.005]), ([[1.0]], list(durations)[1])),
            (lilan.Simulator, (print, {"delay": list(durations)[:2]}, SECONDS)),
        ]:
            with pytest.raises(lilan.InputError, match="durations or dates came"):
                call(*arguments)
        with pytest.raises(BadResult, match="durations"):
            checked_result((durations, np.ones(4)), SECONDS, None)


@pytest.mark.slow
def test_fit_and_sensitivity_take_durations(quick):
    rates = np.linspace(0.002, 0.01, 8)[:, None]
    states = np.exp(-rates * SECONDS)
    surrogate = lilan.fit(states=states, times=NANOSECONDS, inputs=rates, overrides=quick)
    assert surrogate.times.tolist() == SECONDS.tolist()
    found = lilan.sensitivity(lilan.Solver(decay(SECONDS)), "y1", times=NANOSECONDS[1:])
    assert found.times.tolist() == SECONDS[1:].tolist()


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (np.datetime64("2020-01-01") + NANOSECONDS, "dates"),
        (pandas.date_range("2020-01-01", periods=3, tz="UTC"), "dates"),
        (np.arange(3).astype("timedelta64[M]"), "no fixed length"),
        ([0, 5, NANOSECONDS[1]], "both durations and 5"),
    ],
)
def test_dates_and_durations_of_no_fixed_length_are_refused(times, words):
    with pytest.raises(lilan.InputError, match=words):
        decay(times)


def test_a_frames_header_with_a_unit_is_matched_by_name_with_a_warning():
    problem = lilan.ODEProblem(lambda t, y, p: [p["a"] + 0 * p["b"]], [0], {"a": (0, 9), "b": (0, 9)}, [0, 1, 2])
    with pytest.warns(UserWarning, match=r"states a unit in b \[K\], a \[1/min\]"):
        states = lilan.Solver(problem).predict(pandas.DataFrame({"b [K]": [5.0], "a [1/min]": [2.0]}), [1.0])
    assert states.item() == pytest.approx(2)

"""The simulators and arrays behind the table of combinations. Workers import this module, so it stays light."""

import numpy as np
from toy_scalars import steady_field, warming_field
from toy_signals import exchange_solution, histories, tank_level
from toy_simulators import battery

import lilan

TIMES = np.linspace(0, 4, 17)
POSITIONS = np.linspace(0, 1, 35)


def draining_tank(p, times, signals):
    level = tank_level(times, p["valve"] * signals["outflow"])
    level[np.minimum.accumulate(level) < 0.8] = np.nan  # The run ends there.
    return level


def tank_with_a_profile(p, times, signals):
    if p["valve"] > 1.8:
        raise ValueError("the valve bursts")
    level = tank_level(times, p["valve"] * signals["outflow"])
    return {"level": level, "profile": 2 + np.outer(level, POSITIONS) + np.outer(level**2, POSITIONS**2)}


SIMULATORS = {
    "fields, early ends, failures": battery,
    "per-run numbers, fields, early ends, failures": warming_field,
    "steady, fields, failures": steady_field,
    "signals, early ends": lilan.Simulator(draining_tank, {"valve": (1, 2)}, TIMES, signals={"outflow": (0, 2)}),
    "signals, fields, failures": lilan.Simulator(
        tank_with_a_profile, {"valve": (1, 2)}, TIMES, signals={"outflow": (0, 2)}
    ),
}


def imported_arrays(features):
    """Return the arguments of `lilan.fit` for 32 runs that have these features."""
    if "signals" in features:
        inputs, times, u = histories(32, len(TIMES))
        values, arguments = exchange_solution(inputs, times, u)[:, :, 0], {"times": times, "signals": {"u": u}}
    else:
        inputs = np.random.default_rng(0).uniform([0.4, 1], [1, 2], (32, 2))
        values, arguments = inputs[:, 1:] * np.exp(-inputs[:, :1] * TIMES), {"times": TIMES}
    if "steady" in features:
        return {"inputs": inputs, "outputs": values[:, [1, -1]]}
    if "early ends" in features:
        values[values < 0.2] = np.nan
    states = {"value": values}
    if "fields" in features:
        states["profile"] = 2 + values[:, :, None] * POSITIONS + values[:, :, None] ** 2 * POSITIONS**2
    return arguments | {"inputs": inputs, "states": states}

"""Problems whose outputs are not all time series, with closed forms. Workers import this module, so it stays light."""

import numpy as np

import lilan

INPUTS = {"power": (5, 30), "thickness": (1, 5), "h": (10, 40)}
TIMES = np.linspace(0, 10, 21)
POSITIONS = np.linspace(0, 1, 40)


def steady_plate(p):
    rise = p["power"] / (p["h"] + 8 * p["thickness"])
    return {"rise": rise, "mass": 20 * p["thickness"], "loss": p["h"] * rise - 8}


def steady_fin(p):
    if p["power"] > 26:
        raise ValueError("it melts")
    profile = p["power"] * np.exp(-POSITIONS * np.sqrt(p["h"] / p["thickness"]) / 4)
    return {"profile": profile, "tip": profile[-1]}


def warming_plate(p, times):
    rise = steady_plate(p)["rise"] * (1 - np.exp(-times / p["thickness"]))
    return {"mass": 20 * p["thickness"], "rise": rise, "final": rise[-1], "flux": p["h"] * rise}


def warming_fin(p, times):
    """Return a field, an early end and a per-run duration."""
    duration = 4 + p["thickness"] * 1.5
    own = np.union1d(times[times < duration], min(duration, times[-1]))
    warmth = 1 - np.exp(-own / 3)
    return own, {"profile": 1 + np.outer(warmth, steady_fin(p)["profile"]), "duration": duration}


def decay(t, y, p):
    return [-p["k"] * y[0], p["k"] * y[0]]


def decay_outputs(t, y, p):
    return {"rate": p["k"] * y[0], "product": y[1]}


def rows(problem, count, seed=5):
    return problem.at_fractions(np.random.default_rng(seed).uniform(0.05, 0.95, (count, len(problem.bounds))))


def named(inputs):
    return dict(zip(INPUTS, inputs.T, strict=True))


steady = lilan.Simulator(steady_plate, INPUTS, units={"rise": "K", "mass": "kg"}, name="steady")
steady_field = lilan.Simulator(steady_fin, INPUTS, name="fin")
warming = lilan.Simulator(warming_plate, INPUTS, TIMES, units={"mass": "kg"}, name="warming")
warming_field = lilan.Simulator(warming_fin, INPUTS, TIMES, name="warming_fin")
reaction = lilan.ODEProblem(decay, [1, 0], {"k": (0.1, 0.6)}, TIMES, state_names=["A", "B"], outputs=decay_outputs)
driven_reaction = lilan.ODEProblem(
    decay, [1, 0], {}, TIMES, state_names=["A", "B"], signals={"k": (0.1, 0.6)}, outputs=decay_outputs
)

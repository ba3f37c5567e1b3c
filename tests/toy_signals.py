"""Small systems under signals, with their exact solutions."""

import numpy as np

import lilan


def exchange_rhs(t, y, p):
    flow = p["k"] * p["u"] * y[0] - y[1]
    return [-flow, flow]


def exchange_solution(inputs, times, u):
    """A becomes B at the rate k u, and B becomes A at the rate 1."""
    (k, total), u = np.transpose(inputs), np.broadcast_to(u, (len(inputs), np.shape(times)[-1]))
    b = [np.zeros(len(k))]
    for dt, rate in zip(np.diff(times).T, k * u.T, strict=False):
        steady = total * rate / (1 + rate)
        b.append(steady + (b[-1] - steady) * np.exp(-(1 + rate) * dt))
    return np.stack([total[:, None] - np.transpose(b), np.transpose(b)], axis=2)


exchange = lilan.ODEProblem(
    exchange_rhs,
    lambda p: [p["total"], 0],
    {"k": (0.5, 2), "total": (1, 2)},
    np.linspace(0, 6, 25),
    signals={"u": (0, 2)},
    state_names=["A", "B"],
    units={"time": "s", "u": "V"},
)


def tank_level(times, outflow):
    """It never forgets: the level is what has not yet flowed out."""
    drained = np.cumsum(np.diff(times) * np.asarray(outflow)[..., :-1], axis=-1)
    return 1 - np.concatenate([np.zeros_like(drained[..., :1]), drained], axis=-1) / 20


def simulate_tank(p, times, signals):
    assert np.allclose(np.diff(times), times[1] - times[0])  # even times stay even
    level = tank_level(times, signals["outflow"])
    level[np.minimum.accumulate(level) < 0.5] = np.nan  # the run ends there
    return {"level": level, "pressures": level[:, None] + np.outer(signals["outflow"], [0.05, 0.1])}


tank = lilan.Simulator(simulate_tank, {}, np.linspace(0, 8, 17), signals={"outflow": (-1, 2)}, name="tank")


def rod_temperatures(k, times, heat):
    """Three modes of a heated rod, at 40 points."""
    modes, rates = np.zeros((len(times), 3)), k * np.array([1, 4, 9])
    for index, dt in enumerate(np.diff(times)):
        modes[index + 1] = heat[index] / rates + (modes[index] - heat[index] / rates) * np.exp(-rates * dt)
    return 300 + 20 * modes @ np.sin(np.pi * np.outer([1, 2, 3], np.linspace(0, 1, 40)))


def simulate_rod(p, times, signals):
    if p["k"] > 1.75:
        raise ValueError("the rod melts")
    temperatures = rod_temperatures(p["k"], times, signals["heat"])
    return {"mean": temperatures.mean(axis=1), "T": temperatures}


rod = lilan.Simulator(simulate_rod, {"k": (0.5, 2)}, np.linspace(0, 4, 33), signals={"heat": (0, 1)}, name="rod")


def histories(count, n_times=25, seed=0):
    """Inputs, times and signals of `exchange`."""
    rng = np.random.default_rng(seed)
    inputs, u = rng.uniform([0.5, 1], [2, 2], (count, 2)), rng.uniform(0, 2, (count, n_times))
    return inputs, np.cumsum(rng.uniform(0.02, 0.4, (count, n_times)), axis=1), u

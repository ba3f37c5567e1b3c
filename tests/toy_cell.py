"""A battery's equivalent circuit under a current, as a simulator with an exact solution."""

import numpy as np

import lilan


def voltages(r, tau, times, current, at):
    """Return (..., len(at)). The series resistance sees the current of the step that has just ended."""
    r, tau = np.asarray(r)[..., None], np.asarray(tau)[..., None]
    jumps, elapsed = np.diff(current, prepend=0), np.maximum(np.subtract.outer(at, times), 0)
    relaxed = (1 - np.exp(-elapsed / tau[..., None])) @ jumps
    before = current[(np.searchsorted(times, at) - 1).clip(0)]
    return 3.7 - 0.01 * elapsed @ jumps - r * before - 0.1 * np.tanh(relaxed)


def simulate(p, times, signals):
    assert np.allclose(np.diff(times), times[1] - times[0])  # This is what a problem with even times is promised.
    return {"V": voltages(p["r"], p["tau"], times, signals["current"], times)}


cell = lilan.Simulator(
    simulate,
    {"r": (0.02, 0.1), "tau": (0.5, 3)},
    np.linspace(0, 10, 41),
    signals={"current": (-1, 2)},
    units={"time": "s", "current": "A", "V": "V"},
    name="cell",
)


def cycle(seed, count=41):
    """Return a history whose current changes at every third time."""
    current = np.random.default_rng(seed).uniform(-0.8, 1.6, count).repeat(3)[:count]
    return {"time": 0.25 * np.arange(count), "current": current}

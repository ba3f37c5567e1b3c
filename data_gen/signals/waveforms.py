"""Random waveforms of one signal, as fractions from 0 to 1 of its range. Their time scales are counted in steps."""

import numpy as np

OVERSHOOT = 1.15  # A waveform is stretched by this factor and then clipped, so that it visits the range's very ends.
# A waveform carries a second, smaller one, and has rests, with these probabilities. Both are common in real signals,
# but most waveforms stay simple.
P_TWO_SCALES, P_RESTS = 0.3, 0.35


def draw_waveform(count: int, rng: np.random.Generator, rest: float | None = None) -> np.ndarray:
    """Draw `count` values of steps, ramps or a sine, with rests. Half of the rests are at `rest`, if that is given."""
    amplitude = min(1.0, rng.uniform(0.1, 1.5))
    centre = 0.5 + (1 - amplitude) * rng.uniform(-0.5, 0.5)
    wave = _wave(count, rng)
    if rng.random() < P_TWO_SCALES:
        part = rng.uniform(0.1, 0.6)
        wave = (1 - part / 2) * wave + part * _wave(count, rng)
    waveform = (centre + OVERSHOOT * amplitude * wave / 2).clip(0, 1)
    if rng.random() < P_RESTS:
        for _ in range(rng.integers(1, 3)):
            first, length = rng.integers(count), round(log_uniform(max(1, count / 16), count, rng))
            is_idle = rest is not None and rng.random() < 0.5
            waveform[first : first + length] = rest if is_idle else waveform[first]
    return waveform


def _wave(count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw random steps, ramps or a sine, with values from -1 to 1."""
    places, kind = np.arange(count), rng.choice(["steps", "ramps", "swings"], p=[0.5, 0.3, 0.2])
    if kind == "swings":
        period = log_uniform(2, 2 * count, rng)
        return np.sin(2 * np.pi * (places / period + rng.random()))
    knots = draw_knots(count, round(log_uniform(1, count, rng)), rng)
    if kind == "steps":
        return piecewise_constant(knots, rng.uniform(-1, 1, len(knots)), count)
    return np.interp(places, np.append(knots, count), rng.uniform(-1, 1, len(knots) + 1))


def draw_knots(count: int, wanted: int, rng: np.random.Generator) -> np.ndarray:
    """Draw up to `wanted` increasing indices below `count`, of which the first is 0."""
    return np.union1d(0, rng.choice(count, min(wanted, count) - 1, replace=False))


def piecewise_constant(knots: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    return np.repeat(values, np.diff(knots, append=count))


def log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))

"""Check steps against the patterns of the training histories. native/signals/patterns.c.jinja does the same in C."""

import numpy as np

from lilan.native.signals.layout import HELD_SIGNAL_VARIES, SHORT_STEPS, SIGNALS_PART, UNFAMILIAR_HISTORY
from lilan.scaling.signals import SHORT_RUN, Driven, HeldSignal


def pattern_flags(driven: Driven, past: np.ndarray, dt: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Return the flags of steps (N, S) under the signals' `features`, and update `past`, the rows' part for this."""
    flags = np.zeros(dt.shape, np.uint8)
    if (patterns := driven.patterns) is None:
        return flags
    counts = np.cumsum((dt > 0) & (dt < patterns.least_step), axis=1) + past[:, :1]
    counts -= np.maximum.accumulate(np.where(dt >= patterns.least_step, counts, 0), axis=1)
    flags[counts >= SHORT_RUN] |= UNFAMILIAR_HISTORY | SHORT_STEPS
    past[:, 0] = np.minimum(counts[:, -1], SHORT_RUN)
    if patterns.held:
        varies = _varies(patterns.held, past[:, 1], past[:, 2:], dt / driven.duration, features)
        flags[varies] |= UNFAMILIAR_HISTORY | HELD_SIGNAL_VARIES
    for relation in patterns.relations:
        flags[relation.excess(features) > 0] |= UNFAMILIAR_HISTORY | SIGNALS_PART
    return flags


def _varies(
    held: list[HeldSignal], ages: np.ndarray, references: np.ndarray, steps: np.ndarray, features: np.ndarray
) -> np.ndarray:
    """Return the steps in which a held signal has left its reference value, and update those values and their ages."""
    values, tolerances = features[:, :, [one.index for one in held]], np.array([one.tolerance for one in held])
    varies = np.empty(steps.shape, bool)
    for index, step in enumerate(steps.T):
        has_moved = (np.abs(values[:, index] - references) > tolerances).any(axis=1)
        varies[:, index] = has_moved & (ages > 0)
        is_renewed = (step > 0) & (has_moved | (ages == 0) | (ages >= 1))
        references[is_renewed], ages[is_renewed] = values[is_renewed, index], 0
        np.minimum(ages + step, 1, out=ages)
    return varies

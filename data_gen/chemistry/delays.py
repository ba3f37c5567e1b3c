"""Definitions of the ignition delay, and a check of whether the default definition suits a gas."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.fronts import PRESSURE, Front, named_front

IGNITION = 400.0  # The default delay is the time to gain this many kelvin, a common convention in kinetics.
BY_HEAT = Front(state=0, rise=IGNITION)  # The default definition of the delay.
BY_SLOPE = Front(state=0, kind="steepest")
MAX_DELAY_RATIO = 1.1  # Two definitions disagree beyond this ratio of delays. Below it, the choice hardly matters.
MANY = 0.05  # A warning needs this fraction of the trajectories, so that a few odd ones do not cause it.
REMEDY = "Give the experiment's own definition, as in Mechanism(delay='steepest p') or problem.delay='peak OH'."


def read_delay(given: Any, gas: Any, constant_volume: bool) -> Front:
    """Parse a delay's definition: a rise of T such as "400 K", or a text for `named_front` that may also name p."""
    if parts := re.fullmatch(r"(\d+\.?\d*)\s*K?", str(given).strip()):
        if float(parts[1]) == 0:
            raise InputError(f"delay={given!r} is no rise of T. Give one such as '400 K'.")
        return Front(state=0, rise=float(parts[1]))
    names = ["T", *gas.species_names, PRESSURE]
    front = named_front("delay", given, names)
    if front.state < len(names) - 1:
        return front
    if not constant_volume:
        raise InputError(
            f"delay={given!r} needs reactor='constant_volume', since p does not change otherwise. Add that, or use "
            "'steepest T'."
        )
    if gas.thermo_model != "ideal-gas":
        raise InputError(f"delay={given!r} is for an ideal gas, and this one is {gas.thermo_model}. Use 'steepest T'.")
    return replace(front, state=0, moles=tuple((1 / gas.molecular_weights).tolist()))


def default_delay_doubt(front: Front, trajectories: Iterable[tuple[np.ndarray, np.ndarray]]) -> str | None:
    """Return a warning if the default `front` may not be what an experiment would time on these trajectories."""
    rows = [(BY_HEAT.time(*one), BY_SLOPE.time(*one), np.ptp(one[1][:, 0])) for one in trajectories]
    by_heat, by_slope, gains = np.transpose(rows)
    if front != BY_HEAT:
        stand_in = "the steepest rise of T" if front == BY_SLOPE else "that of the largest change"
        return (
            f"the gas gains at most {gains.max():.0f} K, and never the {IGNITION:g} K of the default delay. Its delay "
            f"is {stand_in} instead. {REMEDY}"
        )
    is_missed = np.isinf(by_heat) & np.isfinite(by_slope)
    if is_missed.mean() >= MANY or np.isinf(by_heat).all():
        return (
            f"{np.isinf(by_heat).mean():.0%} of the trajectories never gain the {IGNITION:g} K of the default delay, "
            f"and so have none. {REMEDY}"
        )
    has_both = np.isfinite(by_heat) & np.isfinite(by_slope)
    ratios = by_heat[has_both] / by_slope[has_both]
    distances = np.abs(np.log(ratios))
    if np.sum(distances > np.log(MAX_DELAY_RATIO)) >= MANY * len(rows):
        return (
            f"the default delay, the time to gain {IGNITION:g} K, lies far from the steepest rise of T: at worst it "
            f"is {ratios[distances.argmax()]:.2g} times as long. {REMEDY}"
        )
    return None

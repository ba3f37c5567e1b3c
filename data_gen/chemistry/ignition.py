"""Ignition delays, their sensitivities to the reactions' rates, and the naming of uncertain reactions."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, SolveError, listing
from data_gen.base.fronts import crossing
from data_gen.chemistry.cells import GasCells
from data_gen.chemistry.gas import T0
from data_gen.solvers.control import Control
from data_gen.solvers.rosenbrock import Event

FACTOR = 2.0  # The default uncertainty factor of a rate constant, which is typical of evaluated kinetic data.
MAX_UNCERTAIN = 200  # The limit on uncertain reactions, each of which adds an input that must be sampled.
PROBING = Control(rtol=3e-4, atol=1e-16)  # Sensitivities only rank reactions, so a loose rtol is enough for them.
Uncertain = int | Mapping[int | str, float]


def ignition_delays(
    cells: GasCells, first: np.ndarray, rise: float, end: float, control: Control, threads: int | None = None
) -> np.ndarray:
    """Return the time that T takes to gain `rise`, for each row of initial states and rate multipliers.

    The delay is infinite where the gas has not ignited by `end`, and NaN where the solve fails.
    """
    delays, is_left = np.full(len(first), np.inf), np.ones(len(first), bool)
    if method := cells.compiled(control):
        states, multipliers = np.hsplit(first, [len(cells.state_names)])
        event = Event(rise / T0, delays)
        is_left = method.solve(states, multipliers, np.array([end]), control, threads=threads, event=event).flags != 0
    for row in np.flatnonzero(is_left):
        try:
            times, states = cells.reactor(rtol=1e-8, atol=1e-18).own_steps(first[row], end)
        except SolveError:
            delays[row] = np.nan
            continue
        delay = crossing(times, states[:, 0] - first[row, 0], rise)
        delays[row] = delay if delay <= end else np.inf
    return delays


def sensitivities(delays: Callable[[np.ndarray], np.ndarray], conditions: np.ndarray, count: int) -> np.ndarray:
    """Return each reaction's root mean square of d log(delay) / d log(rate), by multiplying its rate by FACTOR.

    `delays` takes rows that hold one of the `conditions` and then a multiplier for each of the `count` reactions.
    """
    multipliers = np.vstack([np.ones(count), 1 + (FACTOR - 1) * np.eye(count)])
    inputs = np.hstack([conditions.repeat(1 + count, axis=0), np.tile(multipliers, (len(conditions), 1))])
    logs = np.log(delays(inputs)).reshape(len(conditions), -1)
    logs = logs[np.isfinite(logs).all(axis=1)]
    if len(logs) == 0:
        raise InputError(
            "the gas does not ignite at these conditions, so no reaction can be ranked by the delay. "
            "Check T and p (in Pa), or name the reactions in uncertain=."
        )
    return np.sqrt(np.mean((logs[:, 1:] - logs[:, :1]) ** 2, axis=0)) / np.log(FACTOR)


def named_reactions(given: Any, equations: list[str]) -> dict[int, float]:
    """Return the uncertainty factors by Cantera's reaction index, given factors by index or by equation."""
    if not isinstance(given, Mapping):
        raise InputError(f"uncertain={given!r} is impossible. Give a count, or factors by reaction, as in {{37: 2}}.")
    factors: dict[int, float] = {}
    for name, factor in given.items():
        index = _index(name, equations)
        if not (isinstance(factor, int | float | np.number) and 1 < factor < 1e6):
            raise InputError(f"the factor {factor!r} of reaction {name!r} is impossible. Give a number above 1, as 2.")
        if index in factors:
            raise InputError(f"uncertain names reaction {index} ({equations[index]}) twice. Name it once.")
        factors[index] = float(factor)
    return factors


def _index(name: Any, equations: list[str]) -> int:
    if re.fullmatch(r"k?-?\d+", str(name)):
        index = int(str(name).removeprefix("k"))
        if not 0 <= index < len(equations):
            raise InputError(f"there is no reaction {index}. Cantera counts them from 0 to {len(equations) - 1}.")
        return index
    wanted = _sides(str(name))
    found = [index for index, equation in enumerate(equations) if _sides(equation) in (wanted, wanted[::-1])]
    if not found:
        raise InputError(
            f"there is no reaction '{name}'. Write it as Cantera does, as in '{equations[0]}', or give its index."
        )
    if len(found) > 1:
        raise InputError(
            f"'{name}' is the equation of the reactions {listing(found)}. Give the index of each that you mean."
        )
    return found[0]


def _sides(equation: str) -> list[Counter[str]]:
    """Count the species on each side of a reaction's equation, ignoring their order, letter case and spaces."""
    sides = []
    for side in re.split(r"<?=>?", re.sub(r"\s", "", equation).casefold()):
        counts: Counter[str] = Counter()
        for number, species in re.findall(r"(\d*)((?:[^+(]|\([^)]*\))+)", side.replace("(+", "+(")):
            counts[species] += int(number or 1)
        sides.append(counts)
    return sides

"""Converting the units that a table states into a model's own, by Pint."""

import re
from functools import cache
from typing import Any

import numpy as np

from data_gen.base.errors import InputError

MAX_LENGTH = 40
# Pint would work out a tower of powers in whole numbers, for ever.
_TOWER = re.compile(r"(\^|\*\*)[\s(+-]*[\d.]+[\s)]*(\^|\*\*)|\d{4}")
_BARE_POWER = re.compile(r"(?<=[^\W\d_])(-?\d)(?![\w.])")  # as in cm3 and s-1
_CELSIUS = ("C", "deg C", "Celsius", "oC", "\u2103")


def is_unstated(unit: str) -> bool:
    return unit.strip() in ("", "-")


def converts(unit: str, target: str) -> bool:
    try:
        converted(np.ones(1), unit, target)
    except InputError:
        return False
    return True


def converted(values: np.ndarray, unit: str, target: str, are_differences: bool = False) -> np.ndarray:
    """A difference of temperatures, such as a sigma, does not take the offset between two scales."""
    if unit.strip() == target.strip():
        return values
    import pint  # which takes most of a second

    own, wanted = _parsed(unit), _parsed(target)
    if unit.strip() in _CELSIUS and wanted.is_compatible_with("K"):
        own = _parsed("degC")
    try:
        zero, *found = _registry().Quantity(np.append(0.0, values), own).m_as(wanted)
    except pint.PintError:
        raise InputError(f"{unit} cannot be converted to {target}") from None
    return np.array(found) - (zero if are_differences else 0)


def _parsed(unit: str) -> Any:
    unknown = InputError(f"'{unit[:MAX_LENGTH]}' is no unit that Pint knows")
    if len(unit) > MAX_LENGTH or _TOWER.search(unit):
        raise unknown
    for spelling in (unit, _BARE_POWER.sub(r"^\1", unit), "degC" if unit.strip() in _CELSIUS else unit):
        try:
            return _registry().Unit(spelling.strip())
        except Exception:  # its parser lets errors of many kinds through
            continue
    raise unknown


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("@alias torr = Torr")
    return registry

"""Converting values from the unit that a user states into a model's own, with Pint."""

import itertools
import re
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, listing

MAX_LENGTH = 40  # A unit has at most this many characters. Longer text is a remark, and Pint parses it slowly.
# A tower of powers is refused, because Pint would evaluate it in integers and never finish.
_TOWER = re.compile(r"(\^|\*\*)[\s(+-]*[\d.]+[\s)]*(\^|\*\*)|\d{4}")
_BARE_POWER = re.compile(r"(?<=[^\W\d_])(-?\d)(?![\w.])")  # This matches the exponents of cm3 and s-1.
_PRODUCT_DOT = re.compile(r"\.(?=[^\W\d])")  # Modelica writes a product with a dot, as in W/(m2.K).
_SYMBOL = re.compile(r"(?<![\w.])[^\W\d]\w*")
_CELSIUS = ("C", "deg C", "Celsius", "oC", "\u2103")
# A name such as X_H2 says that a ratio is one by amount, which settles what these units mean.
_BY_AMOUNT = {"%": "cmol/mol", "percent": "cmol/mol", "ppm": "umol/mol", "ppb": "nmol/mol"}
_BASE_SYMBOLS = {
    "kilogram": "kg",
    "meter": "m",
    "second": "s",
    "ampere": "A",
    "kelvin": "K",
    "mole": "mol",
    "candela": "cd",
    "radian": "rad",
}
_TIME_WORDS = re.compile(r"sec|seconds?|min|minutes?|hr|hours?", re.IGNORECASE)


@dataclass
class Conversions:
    """A converter for the columns of one table, which records what it did so that the user can be told once."""

    source: str
    made: dict[str, None] = field(default_factory=dict)
    unchecked: dict[str, None] = field(default_factory=dict)

    def apply(
        self, name: str, values: np.ndarray, unit: str, target: str | None, are_differences: bool = False
    ) -> np.ndarray:
        """Return the values in the unit `target`. They stay as they are unless both units are stated."""
        if is_unstated(unit) or unit == target:
            return values
        if target is None or is_unstated(target):
            self.unchecked[f"{name[:40]} in {unit}"] = None
            return values
        is_mole_fraction = name.startswith("X_") and target == "mol/mol"
        try:
            values = converted(
                values, _BY_AMOUNT.get(unit, unit) if is_mole_fraction else unit, target, are_differences
            )
        except InputError as error:
            raise InputError(f"{self.source} gives {name} in {unit}, but {error}. Give it in {target}.") from None
        self.made[f"{name} from {unit} to {target}"] = None
        return values

    @property
    def remarks(self) -> list[str]:
        return [f"Converted: {listing(self.made, 24)}."] if self.made else []

    @property
    def cautions(self) -> list[str]:
        if not self.unchecked:
            return []
        return [
            f"{self.source} gives {listing(self.unchecked, 24)}, where the problem names no unit to convert into. "
            "Those values are read as they are. Give the problem its units, and they are converted."
        ]


def is_unstated(unit: str) -> bool:
    return unit.strip() in ("", "-")


def is_percent(unit: str | None) -> bool:
    return re.search(r"%|per ?cent", unit or "", re.IGNORECASE) is not None


def is_unit(text: str) -> bool:
    return bool(text.strip()) and _spelling(text) is not None


def converts(unit: str, target: str) -> bool:
    try:
        converted(np.ones(1), unit, target)
    except InputError:
        return False
    return True


def converted(values: np.ndarray, unit: str, target: str, are_differences: bool = False) -> np.ndarray:
    """Convert values from `unit` to `target`, or refuse a conversion that is impossible or ambiguous.

    Differences, such as standard deviations, do not take the offset between two scales of temperature.
    """
    if unit.strip() == target.strip():
        return values
    import pint  # It is imported late, since that takes most of a second.

    own, wanted = _spelling(unit), _spelling(target)
    if own is None or wanted is None:
        if re.sub(r"[\s^*]", "", unit) == re.sub(r"[\s^*]", "", target):
            return values
        raise InputError(f"'{(target if own else unit)[:MAX_LENGTH]}' is no unit that Pint knows")
    registry = _registry()
    if any(registry.Unit(side).is_compatible_with("K") for side in (own, wanted)):  # Otherwise, C is the coulomb.
        own, wanted = ("degC" if side == "C" else side for side in (own, wanted))
    try:
        quantities = registry.Quantity(values, own)
        if are_differences:
            # On a logarithmic scale, such as that of decibels, equal steps have different sizes.
            steps = np.diff(registry.Quantity(np.arange(3.0), own).to_root_units().magnitude)
            if not np.isclose(steps[0], steps[1], atol=0):
                raise InputError(f"a difference in {unit} has no fixed size in {target}")
            quantities = quantities - registry.Quantity(0.0, own)
            found = quantities.m_as((registry.Quantity(1.0, wanted) - registry.Quantity(0.0, wanted)).units)
        else:
            found = quantities.m_as(wanted)
    except pint.PintError:
        raise InputError(f"{unit} cannot be converted to {target}") from None
    if reason := _ambiguity(own, wanted):
        raise InputError(f"the conversion to {target} is ambiguous: {reason}")
    return np.asarray(found, float)


@dataclass(frozen=True)
class BaseUnits:
    """A unit in terms of the SI's base units and the radian. A value in those is `factor * value + offset`."""

    exponents: dict[str, int]
    factor: float
    offset: float


def in_base_units(unit: str) -> BaseUnits | None:
    """Express a unit in base units, or return None if it is unknown, ambiguous, logarithmic or has a root."""
    spelling = _spelling(_PRODUCT_DOT.sub("*", unit))
    if spelling in (None, "C"):  # A lone C may be the coulomb or the degree Celsius.
        return None
    try:
        quantity = _registry().Quantity(np.arange(3.0), spelling).to_base_units()
    except TypeError:  # Pint does not convert a product with a unit that has an offset.
        return None
    (zero, one, two), powers = quantity.magnitude.tolist(), dict(quantity.unit_items())
    is_whole = all(name in _BASE_SYMBOLS and power == int(power) for name, power in powers.items())
    if not (is_whole and np.isclose(two - one, one - zero, atol=0)):
        return None
    exponents = {_BASE_SYMBOLS[name]: int(power) for name, power in powers.items()}
    return BaseUnits(exponents, float(f"{one - zero:.12g}"), float(f"{zero:.12g}"))


def _ambiguity(own: str, wanted: str) -> str | None:
    """Return why two units that Pint finds compatible may still measure different things, or None.

    Pint takes radians, counts and ratios of like units for plain numbers. It would turn 1 Hz into 1 rad/s, and
    1 g/kg into 0.001 mol/mol.
    """
    registry = _registry()
    probe = np.array([1.0, 2.0])
    if "1" in (own, wanted) and np.allclose(registry.Quantity(probe, own).m_as(wanted), probe):
        return None  # The number is the same, and one side only says that it has no dimension.
    if registry.get_root_units(own)[1] != registry.get_root_units(wanted)[1]:
        return "only one of the two units names an angle or a count, so radians, degrees or whole turns may be meant"
    if _ratios(own) != _ratios(wanted):
        return "the two units do not name the same ratio, which may be one by mass, by amount or by volume"
    return None


def _ratios(spelling: str) -> set[Any]:
    """Return the dimensions that cancel within a unit, such as the mass in g/kg, and its pure numbers, such as ppm."""
    from pint.util import ParserHelper, string_preprocessor

    registry, places = _registry(), itertools.count()
    # Each symbol gets a number of its own, because the parser would cancel the two kilograms of kg/kg.
    plain = string_preprocessor(spelling.replace("%", " percent ").replace("\u2030", " permille ").strip())
    numbered = _SYMBOL.sub(lambda symbol: f"{symbol[0]}_{next(places)}", plain)
    factors: list[tuple[Any, Any]] = [
        (registry.Unit(name.rpartition("_")[0]), power) for name, power in ParserHelper.from_string(numbered).items()
    ]
    above = {unit.dimensionality**power for unit, power in factors if power > 0 and not unit.dimensionless}
    below = {unit.dimensionality**-power for unit, power in factors if power < 0}
    numbers = {str(unit) for unit, _ in factors if registry.get_root_units(unit)[1] == registry.Unit("")}
    return (above & below) | (numbers - {"percent", "permille", "dimensionless"})


@cache
def _spelling(unit: str) -> str | None:
    """Return the unit as Pint spells it, or None if Pint does not know it."""
    unit = unit.strip()
    if len(unit) > MAX_LENGTH or _TOWER.search(unit):
        return None
    if unit in _CELSIUS:
        return "C" if unit == "C" else "degC"
    for spelling in (unit.lower() if _TIME_WORDS.fullmatch(unit) else unit, _BARE_POWER.sub(r"^\1", unit)):
        try:
            _registry().Unit(spelling)
        except Exception:  # Pint's parser lets errors of many kinds through.
            continue
        return "1" if spelling in ("", "dimensionless") else spelling
    return None


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("@alias torr = Torr")
    registry.define("@alias ohm = Ohm")
    return registry

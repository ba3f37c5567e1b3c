"""The variables of an FMU, with the rules for their names and start values."""

import logging
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.base.names import matching
from data_gen.base.precision import interval_text
from data_gen.base.units import is_unstated
from data_gen.importers.headers import stated_unit
from data_gen.problems.base import is_wide

Causality = Literal["independent", "parameter", "input", "output"]
MAX_VARIABLES = 200_000  # Every value of a field is a variable, and importers take minutes to read many more.
# XML cannot hold these characters, or FMI forbids them in a name.
_FORBIDDEN = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class Variable:
    """A scalar variable of an FMU. One with `options` is an enumeration, whose `start` is a position among them."""

    name: str
    causality: Causality
    unit: str | None = None
    start: float | None = None
    trained_range: tuple[float, float] | None = None
    options: tuple[str, ...] = ()
    is_flag: bool = False
    description: str | None = None


OUT_OF_RANGE = Variable(
    "out_of_range",
    "output",
    is_flag=True,
    description="True while the outputs are extrapolated from what the surrogate was trained on",
)


def as_xml_text(text: str) -> str:
    """Replace each character that a model description cannot hold by a space."""
    return _FORBIDDEN.sub(" ", text)


def unit_of(name: str, units: Mapping[str, str]) -> str | None:
    """Return the unit that is stored for a name, or else the one that a name such as `force [N]` states."""
    unit = units.get(name) or stated_unit(name)[1]
    return None if is_unstated(unit) else as_xml_text(unit)


def middle_of(low: float, high: float) -> float:
    """Return the usual start value in a range: its middle, which is geometric if the range spans a decade or more."""
    return float(f"{math.sqrt(low * high) if is_wide(np.array(low), np.array(high)) else (low + high) / 2:.12g}")


def option_names(options: Iterable[object]) -> tuple[str, ...]:
    """Return a different name for each option of a choice."""
    taken: set[str] = set()
    return tuple(_claim(as_xml_text(str(option)) or "_", taken) for option in options)


def check_count(count: int) -> None:
    if count > MAX_VARIABLES:
        raise InputError(
            f"this FMU would have {count:,} variables, and the limit is {MAX_VARIABLES:,}. Use --format c."
        )


def with_unique_names(variables: Sequence[Variable]) -> list[Variable]:
    """Rename the variables whose names clash or cannot be written, and say which.

    The model's outputs keep their names, so a gas with an input T and a state T gets the parameter T_in.
    """

    def precedence(index: int) -> int:
        own = variables[index]
        return 2 if own.is_flag or own.causality == "independent" else 0 if own.causality == "output" else 1

    wanted = [as_xml_text(variable.name) or "_" for variable in variables]
    owners: dict[str, int] = {}
    for index in sorted(range(len(variables)), key=precedence):
        owners.setdefault(wanted[index], index)
    taken, named = set(owners), []
    for index, (variable, name) in enumerate(zip(variables, wanted, strict=True)):
        if owners[name] != index:
            name = _claim(f"{name}_in" if precedence(index) == 1 else name, taken)
        named.append(replace(variable, name=name))
    pairs = zip(variables, named, strict=True)
    if renamed := [f"the {old.causality} {old.name!r} is {new.name!r}" for old, new in pairs if old.name != new.name]:
        logging.getLogger("lilan").info("An FMU needs distinct, printable names, so %s.", listing(renamed, 4))
    return named


def _claim(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def with_starts(variables: Sequence[Variable], assignments: Iterable[str]) -> list[Variable]:
    """Return the variables with the start values that texts of the form NAME=VALUE give."""
    settable = {variable.name: variable for variable in variables if variable.start is not None}
    for assignment in assignments:
        given, _, text = assignment.rpartition("=")
        if not given:
            raise InputError(f"--start {assignment} has no value. Write it as NAME=VALUE, such as k=0.5.")
        name = matching(given, list(settable)) or matching(f"{given}_in", list(settable))
        if name is None:
            raise InputError(f"--start {assignment} names no parameter or input. Give one of {listing(settable, 12)}.")
        settable[name] = replace(settable[name], start=_start_value(settable[name], text))
    return [settable.get(variable.name, variable) for variable in variables]


def _start_value(variable: Variable, text: str) -> float:
    if variable.options:
        if (option := matching(text, variable.options)) is None:
            raise InputError(f"{variable.name} has no option {text!r}. Give one of {listing(variable.options)}.")
        return variable.options.index(option)
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"the start value of {variable.name} is {text!r}. Give a finite number, such as 0.5.")
    low, high = variable.trained_range or (value, value)
    if not low <= value <= high:
        raise InputError(
            f"the start value {text} of {variable.name} is outside its trained range, which FMI does not allow. "
            f"Give one in {interval_text(low, high)}."
        )
    return value

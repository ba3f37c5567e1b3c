"""The units of measured values and of their standard deviations."""

import numpy as np

from data_gen.base.arrays import first_true
from data_gen.base.units import converted, is_percent, is_unstated
from data_gen.importers.columns import Columns
from lilan.analysis.formulas import Formula
from lilan.analysis.forward import FRONT_TIME, ForwardModel


def unit_of(formula: Formula, model: ForwardModel) -> str | None:
    """Return the unit of a plain state, input or front, or None if the problem names none."""
    if formula.text == FRONT_TIME:
        return model.units.get("time")
    return model.units.get(formula.text.removeprefix("input_")) if formula.is_a_name else None


def value_units(table: Columns, model: ForwardModel) -> np.ndarray:
    """Return the unit that the table states for each value, in its header or in a column `unit`."""
    of_all = table.units["value"]
    own = [""] * len(table) if "unit" in model.input_names else table.texts("unit")
    for row, unit in enumerate(own):
        if not (is_unstated(unit) or is_unstated(of_all) or unit == of_all):
            table.refuse(row, f"its unit is {unit}, but the header gives every value in {of_all}. Keep one of the two")
    return np.array([of_all if is_unstated(unit) else unit for unit in own])


def zero_points(units: np.ndarray, targets: list[str | None]) -> np.ndarray:
    """Return where each row's own unit has its zero, in the model's unit."""
    pairs = list(zip(units.tolist(), targets, strict=True))
    zeros = dict.fromkeys(pairs, 0.0)
    for unit, target in zeros:
        if target and not (is_unstated(unit) or is_unstated(target)):
            zeros[unit, target] = converted(np.zeros(1), unit, target)[0]
    return np.array([zeros[pair] for pair in pairs])


def check_percent_sigmas(table: Columns, units: np.ndarray, targets: list[str | None], is_relative: np.ndarray) -> None:
    """Refuse a sigma in percent beside a value in percent: it may be percentage points, or relative."""
    pairs = zip(units.tolist(), targets, strict=True)
    is_in_percent = np.array([is_percent(target if is_unstated(unit) else unit) for unit, target in pairs])
    table.check_percent_format("value", is_in_percent)
    if (row := first_true(is_relative & (is_in_percent | table.shows_percent("value")))) is not None:
        table.refuse(
            row,
            "the value and its sigma are both in percent, which is ambiguous: sigma may be percentage points or a "
            "share of the value. Give sigma as a plain number in the value's unit, with no % in its cell or header",
        )

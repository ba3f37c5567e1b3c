"""A table of measurements, checked against a forward model and converted into its units."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from data_gen.base.arrays import first_true
from data_gen.base.errors import InputError, listing
from data_gen.base.precision import outside_text
from data_gen.base.units import Conversions, converted, is_unstated
from data_gen.importers.columns import Columns
from data_gen.importers.text import number
from lilan.analysis.columns import check_near_misses, under_our_names
from lilan.analysis.formulas import Formula, parse_formula
from lilan.analysis.forward import FRONT_TIME, ForwardModel
from lilan.analysis.histories import TRAJECTORY
from lilan.analysis.history_table import check_times_in_histories, pair_with_histories
from lilan.analysis.observables import Observables, rows_by_formula, symbols_of
from lilan.analysis.priors import Prior
from lilan.analysis.units import check_percent_sigmas, unit_of, value_units, zero_points

NOISES = {"normal": False, "lognormal": True}
# These are not names of an unknown sigma.
MISSING = ("", "na", "nan", "none", "null", "missing", "inf", "infinity", "nd")
SIGMA_RANGE = (1e-5, 10.0)  # An unknown sigma's default prior spans these multiples of the largest value, to be vague.
MASS_FRACTIONS = ("1", "kg/kg", "g/g")


@dataclass(frozen=True)
class Measurements:
    """The checked measurements in the model's units. Each array has an entry for each row of the table."""

    observables: Observables
    values: np.ndarray
    sigmas: np.ndarray  # the standard deviation of a value or, if log-normal, of its logarithm; NaN for a formula
    sigma_formulas: dict[Formula, np.ndarray]  # the rows to which each formula applies
    is_lognormal: np.ndarray
    known: dict[str, np.ndarray]  # the values of the known inputs and, as TRAJECTORY, the position of each history
    priors: dict[str, Prior]  # the user's, and those of unknown sigmas that had none
    remarks: list[str]
    cautions: list[str]


def read_measurements(
    columns: Columns, model: ForwardModel, priors: Mapping[str, Prior], fixed: Any, noise: str
) -> Measurements:
    return _Reader(columns, model, priors, fixed).measurements(noise)


class _Reader:
    def __init__(self, columns: Columns, model: ForwardModel, priors: Mapping[str, Prior], fixed: Any) -> None:
        self.table, self.others = under_our_names(columns, model)
        self.model, self.priors, self.count = model, dict(priors), len(columns)
        self.paired: dict[str, np.ndarray] = {}
        if model.histories:
            self.paired[TRAJECTORY], header = pair_with_histories(self.table, self.others, model.histories)
            self.others = [key for key in self.others if key != header]
        self.fixed_inputs, self.fixed_constants = model.checked_fixed(fixed)
        further = [name for name in priors if name not in model.input_names]
        self.free_names = [*further, *self.fixed_constants, *self.others]
        if twice := [name for name in self.free_names if self.free_names.count(name) > 1]:
            raise InputError(f"{twice[0]} has two of a column, a prior and a fixed value. Give it one.")
        self.conversions = Conversions(columns.source)

    def measurements(self, noise: str) -> Measurements:
        table, model = self.table, self.model
        formulas, is_lognormal = self._quantities(), self._noises(noise)
        known, times = self._known(), self._times(formulas)
        values, sigmas, sigma_formulas = self._values_and_sigmas(formulas, is_lognormal)
        self._check_ranges(formulas, times, values, known)

        used = {name for formula in (*formulas, *sigma_formulas) for name in formula.names}
        for name in (*self.priors, *self.fixed_constants):
            if name not in model.input_names and name not in used:
                raise model.no_such_input(name, "to give a prior" if name in self.priors else "to fix")
        ignored = [key for key in self.others if key not in used]
        check_near_misses(table, ignored, [name for name in model.box.names if name not in known | self.priors])
        constants = {name: np.full(self.count, value) for name, value in self.fixed_constants.items()}
        constants |= {
            key: table.numbers(key, _rows_using(key, formulas, sigma_formulas)) for key in self.others if key in used
        }

        cautions, remarks = [], self.conversions.remarks
        if model.histories:
            cautions += model.histories.cautions_for(model.box.without(known).names)
            remarks = list(dict.fromkeys([*remarks, *model.histories.remarks]))
        if ignored:
            cautions.append(
                f"{table.source}: the columns {listing(ignored, len(ignored))} name no input "
                f"({listing(model.input_names)}), and are ignored."
            )
        return Measurements(
            observables=Observables(model, formulas, times, model.rows_with(known, self.count), constants),
            values=values,
            sigmas=sigmas,
            sigma_formulas=sigma_formulas,
            is_lognormal=is_lognormal,
            known=known,
            priors=self.priors,
            remarks=remarks,
            cautions=[*cautions, *self.conversions.cautions],
        )

    def _quantities(self) -> list[Formula]:
        names, found = list(dict.fromkeys([*symbols_of(self.model), *self.free_names])), {}
        texts = self.table.texts("quantity")
        for text in dict.fromkeys(texts):
            try:
                found[text] = parse_formula(
                    text, names, lambda name: f"{no_such_quantity(name, self.model)}, or give it a prior"
                )
            except InputError as error:
                self.table.refuse(texts.index(text), str(error))
            if not found[text].names:
                self.table.refuse(texts.index(text), no_such_quantity(text, self.model))
        return [found[text] for text in texts]

    def _noises(self, default: str) -> np.ndarray:
        if default not in NOISES:
            raise InputError(f"noise={default!r} is unknown. Use 'normal' or 'lognormal'.")
        texts = [""] * self.count if "noise" in self.model.input_names else self.table.texts("noise")
        kinds = [re.sub(r"[\s_-]", "", text.lower()) or default for text in texts]
        if (row := first_true(~np.isin(kinds, list(NOISES)))) is not None:
            self.table.refuse(row, f"noise is {texts[row][:40]!r}. Write normal or lognormal, or rename that column")
        return np.array([NOISES[kind] for kind in kinds])

    def _known(self) -> dict[str, np.ndarray]:
        table, model = self.table, self.model
        known = {name: np.full(self.count, value) for name, value in self.fixed_inputs.items()}
        for name in model.input_names:
            if name in table.cells and name in known:
                raise InputError(f"{name} is fixed, and {table.source} has a column for it too. Leave out one of them.")
            if name in table.cells and name in model.choices:
                known[name] = table.choices(name, model.choices[name])
            elif name in table.cells:
                known[name] = table.quantities(name, model.units.get(name), self.conversions)
            elif name not in known and len(model.choices.get(name, ())) > 1:
                raise InputError(f"{table.source} has no column '{name}', and a choice cannot be inferred. Add it.")
        return known | self.paired

    def _times(self, formulas: list[Formula]) -> np.ndarray:
        table, timed = self.table, self.model.timed_names
        is_timed = np.array([not timed.isdisjoint(formula.names) for formula in formulas])
        if not is_timed.any():
            return np.full(self.count, np.nan)
        if "time" not in table.cells:
            raise InputError(f"{table.source} has no column 'time', which a measurement of a state needs. Add it.")
        return table.quantities("time", self.model.units.get("time"), self.conversions, is_timed)

    def _values_and_sigmas(
        self, formulas: list[Formula], is_lognormal: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, dict[Formula, np.ndarray]]:
        table, sigma_unit = self.table, self.table.units["sigma"]
        given, (sigmas, is_relative) = table.numbers("value"), self._sigma_numbers()
        units, targets = value_units(table, self.model), [unit_of(formula, self.model) for formula in formulas]
        check_percent_sigmas(table, units, targets, is_relative & ~is_lognormal)
        values, is_converted = given.copy(), np.zeros(self.count, bool)
        is_absolute = ~is_relative & ~is_lognormal
        if not is_unstated(sigma_unit) and (row := first_true(is_lognormal & ~is_relative)) is not None:
            table.refuse(
                row, f"sigma is in {sigma_unit}, but under log-normal noise it has no unit. Give it as 5% or 0.05"
            )
        for formula, own in rows_by_formula(formulas).items():
            target = unit_of(formula, self.model)
            for unit in np.unique(units[own]).tolist():
                rows = own[units[own] == unit]
                if self.model.is_mechanism and formula.text in self.model.state_names[1:]:
                    self._check_mass_fraction(formula.text, unit, rows[0])
                    unit = ""
                values[rows] = self.conversions.apply(formula.text, given[rows], unit, target)
                is_converted[rows] = values[rows] != given[rows]
                rows = rows[is_absolute[rows]]
                if len(rows) and not is_unstated(sigma_unit):
                    of_value = target or (None if is_unstated(unit) else unit)
                    sigmas[rows] = self.conversions.apply("sigma", sigmas[rows], sigma_unit, of_value, True)
                elif len(rows) and target and not (is_unstated(unit) or is_unstated(target)):
                    sigmas[rows] = converted(sigmas[rows], unit, target, are_differences=True)
        if (row := first_true(is_lognormal & (values <= 0))) is not None:
            table.refuse(row, f"value is {given[row]:g}, which log-normal noise cannot give. Use normal noise for it")
        # A percentage of a temperature in degrees Celsius applies to that number as it was written, not to kelvins.
        scales = np.abs(values - zero_points(units, targets))
        sigmas = np.where(is_relative & ~is_lognormal, sigmas * scales, sigmas)
        if (row := first_true(sigmas <= 0)) is not None:
            table.refuse(row, f"sigma is {sigmas[row]:g}. Give the standard deviation, in the value's own unit")
        return values, sigmas, self._sigma_formulas(np.isnan(sigmas), values, is_lognormal, is_converted)

    def _check_mass_fraction(self, name: str, unit: str, row: int) -> None:
        if not is_unstated(unit) and unit not in MASS_FRACTIONS:
            self.table.refuse(row, f"{name} is in {unit}, but a gas's states are mass fractions. Convert it to kg/kg")

    def _sigma_numbers(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers in the column `sigma`, with NaN for a formula, and a mask of those that are relative."""
        texts = [text.removeprefix("\u00b1") for text in self.table.texts("sigma")]
        is_relative = np.array([text.endswith("%") for text in texts]) | (self.table.units["sigma"] in ("%", "percent"))
        numbers = np.array([number(text.removesuffix("%").strip(), self.table.decimal) for text in texts], float)
        is_missing = np.isin([text.lower() for text in texts], MISSING) | np.isinf(numbers)
        if (row := first_true(is_missing | (is_relative & np.isnan(numbers)))) is not None:
            self.table.refuse(row, f"sigma is {texts[row][:40]!r}, which is no finite number. Correct that cell")
        return np.where(is_relative, numbers / 100, numbers), is_relative

    def _sigma_formulas(
        self, is_formula: np.ndarray, values: np.ndarray, is_lognormal: np.ndarray, is_converted: np.ndarray
    ) -> dict[Formula, np.ndarray]:
        texts, taken = np.array(self.table.texts("sigma")), symbols_of(self.model)
        found: dict[Formula, np.ndarray] = {}
        for text in dict.fromkeys(texts[is_formula].tolist()):
            rows = np.flatnonzero(texts == text)
            if text.isidentifier() and text not in (*taken, *self.free_names, *self.priors, "value"):
                size = np.where(is_lognormal[rows], 1.0, np.abs(values[rows])).max() or 1.0
                self.priors[text] = Prior(SIGMA_RANGE[0] * size, SIGMA_RANGE[1] * size, log=True)
            names = [*self.free_names, *map(self.model.symbol, [*self.model.input_names, *self.priors]), "value"]
            try:
                formula = parse_formula(text, list(dict.fromkeys(names)))
            except InputError as error:
                remedy = "Give a number, a share such as 5%, a new name, or a formula of value and of names with priors"
                self.table.refuse(rows[0], f"in sigma, {str(error).partition('. ')[0]}. {remedy}")
            if not formula.names:
                self.table.refuse(rows[0], f"sigma is {text[:40]!r}, which is no finite number. Correct that cell")
            is_inferred = formula.is_a_name and formula.text in self.priors
            if not is_inferred and (is_converted[rows].any() or not is_unstated(self.table.units["sigma"])):
                self.table.refuse(
                    rows[0], "a formula of sigma cannot be converted. Give the row in the problem's units"
                )
            found[formula] = np.union1d(found.get(formula, rows), rows)
        return found

    def _check_ranges(
        self, formulas: list[Formula], times: np.ndarray, values: np.ndarray, known: Mapping[str, np.ndarray]
    ) -> None:
        table, model, span = self.table, self.model, np.ptp(self.model.times)
        is_front = np.array([formula.text == FRONT_TIME for formula in formulas])
        if (row := first_true(is_front & ~((values > 0) & (values <= span)))) is not None:
            times_word = model.scope.replace("range", "times")
            table.refuse(row, f"a front at {values[row]:g} is outside the {times_word} (0, {span:g}]. Check its unit")
        if model.histories:
            check_times_in_histories(table, times, known[TRAJECTORY], model.histories)
        elif (row := first_true((times < model.limits[0]) | (times > model.limits[1]))) is not None:
            table.refuse(row, f"{outside_text('time', times[row], *model.limits, 6, model.scope)}. Remove the row")
        for name, own in known.items():
            if (row := first_true(model.box.is_outside(name, own))) is not None:
                fault = outside_text(name, own[row], *model.box.range_of(name), 6, model.scope)
                table.refuse(row, f"{fault}. Check its unit, or remove the row")


def no_such_quantity(name: str, model: ForwardModel) -> str:
    if model.is_mechanism and name == "p":
        return "there is no quantity 'p', since a gas's states are T and the mass fractions. Its first p is input_p"
    if model.histories and name == FRONT_TIME:
        return f"there is no {FRONT_TIME} under signals, since no input decides a time. Give a state"
    if model.histories or not model.timed_names:
        return f"there is no quantity '{name[:40]}'. Give one of {listing(model.state_names)}"
    return f"there is no quantity '{name[:40]}'. Give {FRONT_TIME}, or one of {listing(model.state_names)}"


def _rows_using(name: str, formulas: list[Formula], sigma_formulas: Mapping[Formula, np.ndarray]) -> np.ndarray:
    is_using = np.array([name in formula.names for formula in formulas])
    for formula, rows in sigma_formulas.items():
        is_using[rows] |= name in formula.names
    return is_using

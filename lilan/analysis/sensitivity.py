"""Which inputs matter: Sobol's indices of a state over time, or of the front's time."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy import stats

from data_gen.base.errors import InputError, listing
from data_gen.base.files import make_folder
from data_gen.problems.base import as_vector
from data_gen.problems.inputs import positions
from lilan.analysis.box import FRONT_TIME, Box, check_seed, check_surrogate, known_rows, matching, predicted_states
from lilan.analysis.page import meanings, progress, write_page
from lilan.evaluation.plots import plain
from lilan.surrogate.surrogate import Surrogate
from lilan.tables import write_csv

REPEATS = 8  # independent estimates, whose scatter gives the intervals
POINTS = 1_000_000  # predictions for one estimate, which sets its number of samples
SAMPLES_RANGE = (256, 8192)
MAX_TIMES = 2000
MOST_CURVES = 8
FILES = ("sensitivity.csv", "sensitivity.html")


@dataclass(frozen=True)
class Sensitivity:
    """The share of a quantity's variance that each input causes alone (`first`), and with all others (`total`).

    Both are (n,) for the front's time, and (n, T) for a state. Their 95 % intervals have a first axis for the two
    ends. They cover the error of sampling, not that of the surrogate.
    """

    quantity: str
    names: list[str]
    times: np.ndarray | None
    first: np.ndarray
    total: np.ndarray
    first_interval: np.ndarray
    total_interval: np.ndarray
    remarks: list[str]
    meanings: dict[str, str]

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Writes sensitivity.csv and sensitivity.html."""
        table, page = (make_folder(Path(folder), "another folder") / name for name in FILES)
        write_csv(table, [row for index in range(len(self.names)) for row in self._rows(index)])
        heading = "Indices" if self.times is None else "Indices, at the time when each input's total is largest"
        write_page(
            page,
            f"What {self.quantity} depends on",
            self.remarks,
            {"Sobol indices": self._figure()},
            {heading: self.ranking()},
        )

    def ranking(self) -> list[dict[str, Any]]:
        """A row for each input, the most important first."""
        rows = [max(self._rows(index), key=lambda row: row["total"]) for index in range(len(self.names))]
        return sorted(rows, key=lambda row: -row["total"])

    def _rows(self, index: int) -> list[dict[str, Any]]:
        name = self.names[index]
        columns = {} if self.times is None else {"time": self.times}
        for kind, values, ends in (
            ("first", self.first, self.first_interval),
            ("total", self.total, self.total_interval),
        ):
            columns |= {kind: values[index], f"{kind}_low": ends[0, index], f"{kind}_high": ends[1, index]}
        meaning = {"meaning": self.meanings.get(name, "")} if self.meanings else {}
        rows = np.column_stack(list(columns.values())).tolist()
        return [{"input": name, **dict(zip(columns, row, strict=True)), **meaning} for row in rows]

    def _figure(self) -> Figure:
        order = [self.names.index(row["input"]) for row in self.ranking()]
        labels = [plain(f"{name} {self.meanings.get(name, '')}".strip()) for name in self.names]
        kinds = {"total": (self.total, self.total_interval), "first order": (self.first, self.first_interval)}
        if self.times is None or len(self.times) == 1:
            figure = Figure(figsize=(9, 1.2 + 0.3 * len(order)), layout="constrained")
            axes, places = figure.subplots(), np.arange(len(order))
            for shift, (kind, (values, ends)) in zip((-0.2, 0.2), kinds.items(), strict=True):
                axes.barh(
                    places + shift, values.ravel()[order], 0.4, xerr=(ends[1] - values).ravel()[order], label=kind
                )
            axes.set_yticks(places, [labels[index] for index in order])
            axes.set(xlabel="share of the variance", ylim=(len(order) - 0.4, -0.6))
            axes.legend(loc="lower right")
            return figure
        figure = Figure(figsize=(11, 3.8), layout="constrained")
        for axes, (kind, (values, ends)) in zip(figure.subplots(1, 2, sharey=True), kinds.items(), strict=True):
            for index in order[:MOST_CURVES]:
                axes.plot(self.times, values[index], label=labels[index] if kind == "total" else None)
                axes.fill_between(self.times, *ends[:, index], alpha=0.25)
            later = self.times[self.times > 0]
            spans_decades = len(later) and later.max() > 1e3 * later.min()
            axes.set(title=kind, xlabel="time", xscale="log" if spans_decades else "linear")
        figure.legend(loc="outside right center", fontsize="small")
        return figure


def sensitivity(
    surrogate: Surrogate,
    quantity: str,
    *,
    times: ArrayLike | None = None,
    fixed: Mapping[str, float | str] | None = None,
    seed: int = 0,
    show_progress: bool = True,
) -> Sensitivity:
    """Sobol indices of a state at `times` (by default the trained ones), or of "front_time".

    Each input that is not `fixed` varies evenly over its trained range, in the scale in which it was sampled.
    """
    check_surrogate(surrogate, "sensitivity")
    check_seed(seed)
    name = matching(quantity, [*surrogate.state_names, FRONT_TIME])
    if name is None:
        raise InputError(
            f"there is no quantity '{quantity}'. Give {FRONT_TIME}, or one of {listing(surrogate.state_names)}."
        )
    known = _checked_fixed(surrogate, {} if fixed is None else fixed)
    box, row = Box.of(surrogate).without(known), known_rows(surrogate, known, 1)
    if not box.names:
        raise InputError("every input is fixed, so nothing varies. Leave one or more out of the fixed ones.")
    when = _checked_times(surrogate, name, times)
    n_times = 1 if when is None else len(when)
    late = []  # for each batch, the share that has no front

    def values(shares: np.ndarray) -> np.ndarray:
        """SciPy gives (input, sample), and wants (output, sample)."""
        inputs = row.repeat(shares.shape[1], axis=0)
        inputs[:, box.columns] = box.values(shares.T)
        if when is not None:
            if (earliest := surrogate.end_time(inputs, out_of_range="ignore").min()) < when.max():
                raise InputError(f"runs end from t = {earliest:.4g} on, and have no {name} then. Give earlier times.")
            return predicted_states(surrogate, inputs, when, np.full(len(inputs), surrogate.state_names.index(name))).T
        fronts = surrogate.front_time(inputs, out_of_range="ignore")
        late.append(np.isinf(fronts).mean())
        return np.minimum(fronts, np.ptp(surrogate.times))[None]

    estimates = _estimates(values, len(box.names), n_times, seed, show_progress)
    if when is None:
        estimates = estimates[..., 0]
    mean = estimates.mean(axis=0)
    reach = stats.t.ppf(0.975, REPEATS - 1) * estimates.std(axis=0, ddof=1) / np.sqrt(REPEATS)
    ends = np.stack([mean - reach, mean + reach], axis=1)

    choices = surrogate._metadata.choices
    held = listing(
        f"{key} = {choices[key][int(value)] if key in choices else f'{value:g}'}" for key, value in known.items()
    )
    remarks = ["Each input varies over its trained range" + (f", with {held}." if held else ".")]
    if late and max(late) > 0:
        remarks.append(
            f"{np.mean(late):.2%} of the inputs have no front by the last time, and count as having it then."
        )
        warnings.warn(remarks[-1], stacklevel=2)
    if surrogate._metadata.scaling.familiar:
        remarks.append("The training inputs did not fill a box, so some of these lie where the surrogate extrapolates.")
        warnings.warn(remarks[-1], stacklevel=2)
    if surrogate._metadata.scaling.failures:
        remarks.append("The ranges hold inputs at which the simulator fails, and where the surrogate extrapolates.")
        warnings.warn(remarks[-1], stacklevel=2)
    return Sensitivity(
        quantity=name,
        names=box.names,
        times=when,
        first=mean[0],
        total=mean[1],
        first_interval=ends[0],
        total_interval=ends[1],
        remarks=remarks,
        meanings=meanings(surrogate),
    )


def _estimates(
    values: Callable[[np.ndarray], np.ndarray], n_inputs: int, n_times: int, seed: int, show_progress: bool
) -> np.ndarray:
    """(repeat, first or total, input, time). Each repeat scrambles Sobol's points anew."""
    samples = 2 ** int(np.log2(np.clip(POINTS / (n_times * (n_inputs + 2)), *SAMPLES_RANGE)))
    estimates = []
    with progress("Sobol indices", REPEATS, "", show_progress) as bar, np.errstate(invalid="ignore", divide="ignore"):
        for rng in np.random.default_rng(seed).spawn(REPEATS):
            # SciPy cannot take one output of one input, so each output is given twice.
            found = stats.sobol_indices(
                func=lambda shares: np.tile(_deviations(values(shares)), (2, 1)),
                n=samples,
                dists=[stats.uniform()] * n_inputs,
                rng=rng,
            )
            estimates.append(
                [np.reshape(kind, (2, n_times, n_inputs))[0].T for kind in (found.first_order, found.total_order)]
            )
            bar.update()
    return np.array(estimates)


def _deviations(values: np.ndarray) -> np.ndarray:
    """A quantity that differs only by rounding, such as a fixed initial state, has no variance."""
    return np.where(np.ptp(values, axis=1, keepdims=True) > 1e-12 * np.abs(values[:, :1]), values, 0)


def _checked_fixed(surrogate: Surrogate, fixed: Any) -> dict[str, float]:
    if not isinstance(fixed, Mapping):
        raise InputError(f"fixed is a {type(fixed).__name__}. Give a dict of inputs, such as {{'T': 1400}}.")
    box, known = Box.of(surrogate), {}
    for key, given in fixed.items():
        name = matching(key, surrogate.input_names)
        if name is None:
            raise InputError(f"there is no input '{key}' to fix. Choose from {listing(surrogate.input_names, 24)}.")
        options = surrogate._metadata.choices.get(name)
        value = positions(name, options, given) if options else as_vector(given, f"the fixed input '{key}'")
        if len(value) != 1 or box.is_outside(name, value)[0]:
            low, high = box.range_of(name) if name in box.names else (-np.inf, np.inf)
            raise InputError(f"{name} = {given} is no number in the trained range [{low:.6g}, {high:.6g}]. Give one.")
        known[name] = float(value[0])
    return known


def _checked_times(surrogate: Surrogate, quantity: str, times: ArrayLike | None) -> np.ndarray | None:
    if quantity not in surrogate.state_names:
        if times is not None:
            raise InputError(f"{FRONT_TIME} is one number for each trajectory. Leave out the times.")
        return None
    when = as_vector(surrogate.times if times is None else times, "times")
    earliest, latest = surrogate._metadata.scaling.time.limits
    if not 0 < len(when) <= MAX_TIMES or when.min() < earliest or when.max() > latest:
        raise InputError(f"give 1 to {MAX_TIMES} times in the trained range [{earliest:.6g}, {latest:.6g}].")
    return when

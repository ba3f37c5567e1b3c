"""Variance-based sensitivity analysis: Sobol's indices of a quantity over time, or of the time of a front."""

import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.errors import InputError, listing, sentence
from data_gen.base.precision import interval_text, number_format, span_text
from data_gen.base.progress import progress_bar
from data_gen.problems.base import as_times
from lilan.analysis.distributions import VariedInputs, varied_inputs
from lilan.analysis.formulas import Formula, parse_formula
from lilan.analysis.forward import ForwardModel, SolverModel, SurrogateModel, check_seed, forward_model
from lilan.analysis.history_doubts import history_doubts
from lilan.analysis.indices import Sensitivity
from lilan.analysis.measurements import no_such_quantity
from lilan.analysis.observables import Observables, symbols_of
from lilan.analysis.resolution import quantity_errors
from lilan.analysis.sobol import FIRST_SAMPLES, REPEATS, TIE, Indices, sobol_indices
from lilan.surrogate.solver import Solver
from lilan.surrogate.surrogate import Surrogate

MAX_TIMES = 2000  # More times are refused, since the cost of every sample grows with them.
MIN_SAMPLES, MAX_SAMPLES = REPEATS * FIRST_SAMPLES, 2**24  # max_samples must cover the first round, and be feasible.
# By default, sampling stops at this many predicted states, predicted rows or solved rows, which take tens of seconds.
PREDICTED_STATES, PREDICTED_ROWS, SOLVED_ROWS = 1_200_000_000, 6_000_000, 100_000
HISTORY_STEPS = 20_000_000  # Under signals it also stops at this many steps, each of which takes about a microsecond.
MAX_HALF_WIDTH = 0.1  # An index whose 95 % interval reaches further than this to either side is too vague to use.
MAX_NOISE = 0.25  # The ranking is doubted if times that the surrogate cannot resolve hold this much of the variance.
ERROR_SAMPLES = 64  # The surrogate's typical error is the median of its estimate at this many inputs.


def sensitivity(
    surrogate: Surrogate | Solver,
    quantity: str,
    *,
    signals: Any = None,
    times: ArrayLike | None = None,
    fixed: Mapping[str, float | str] | None = None,
    distributions: Mapping[str, str | tuple[float, float]] | None = None,
    seed: int = 0,
    max_samples: int | None = None,
    show_progress: bool = True,
) -> Sensitivity:
    """Estimate Sobol's first-order and total indices, by sampling until the ranking of the inputs is settled.

    Parameters
    ----------
    surrogate : Surrogate or Solver
        The model to analyse.
    quantity : str
        A state's name, "front_time", or a formula of those and of the inputs.
    signals : path, data frame or dict of columns, optional
        For a model with signals, the one history under which its constant inputs vary: a column `time`, and one for
        each signal.
    times : array (T,), optional
        Up to 2000 times at which to analyse a state. By default they are the problem's own, or the history's.
    fixed : dict, optional
        Inputs that do not vary.
    distributions : dict, optional
        The inputs' own distributions, written as the priors of `infer` are, as in `{"k": "normal(200, 15)"}`. Each is
        truncated to its input's range. Every other input has the distribution from which it was sampled.
    seed : int
        The same seed gives the same indices.
    max_samples : int, optional
        The limit on samples, each of which costs n + 2 trajectories for n inputs. The default allows tens of seconds.
    show_progress : bool
        Whether to draw a progress bar.

    Returns
    -------
    Sensitivity
        Each of its `cautions` is also a warning.
    """
    model = forward_model(surrogate, "sensitivity", signals)
    _check_history(model)
    check_seed(seed)
    known, constants = model.checked_fixed(fixed)
    formula = _formula(quantity, model, constants)
    box, when = model.box.without(known), _checked_times(model, formula, times)
    if not box.names:
        raise InputError("every input is fixed, so nothing varies. Leave one or more out of the fixed ones.")
    varied = varied_inputs(distributions, model, box)
    count = 1 if when is None else len(when)
    columns = {name: np.full(count, value) for name, value in constants.items()}
    rows = np.full(1, np.nan) if when is None else when
    observables = Observables(model, [formula] * count, rows, model.rows_with(known, count), columns)
    sampled = _QuantityFunction(observables, varied)
    most = _sample_budget(max_samples, model, len(box.names), count)
    with progress_bar("Sobol indices" if show_progress else None, None, unit=" samples") as bar:
        found = sobol_indices(sampled, len(box.names), most, seed, bar)

    held = listing(
        f"{key} = {model.choices[key][int(value)] if key in model.choices else f'{value:g}'}"
        for key, value in known.items()
    )
    how = "as it did in the runs" if box.distributions else f"over the {model.scope}"
    remarks = [f"Each input varies {how}{held and f', with {held}'}. {found.samples:,} samples."]
    if varied.given:
        others = f", and each other one {how}" * (len(varied.given) < len(box.names))
        own = "; ".join(varied.descriptions)
        remarks = [f"The inputs vary with {own}{others}{held and f', with {held}'}. {found.samples:,} samples."]
    if observables.has_fronts:
        remarks.append(model.front_remark)
    if count > 1:
        remarks.append("The ranking is over all times, each of which counts by the quantity's variance there.")
    errors, cautions = sampled.surrogate_errors(), list(varied.cautions)
    is_noise = (found.variances < errors**2) & found.at_times.values.any(axis=(0, 1))
    if found.variances[is_noise].sum() > MAX_NOISE * found.variances.sum():
        cautions.append(_doubt_of_noise(formula.text, found.variances, errors, is_noise, when))
    elif is_noise.any():
        found = found.zeroed_at(is_noise)
        remarks.append(
            f"The indices are set to zero{_some_times(is_noise, when)}: there {formula.text} varies by less than the "
            "surrogate's error."
        )
    cautions += [*_doubts_of_sampling(found, box.names, when), *sampled.doubts()]
    cautions += model.distribution_doubts([name for name in box.names if name not in varied.given])
    cautions += model.doubts(box.names)
    if model.histories:
        remarks += model.histories.remarks
        cautions += model.histories.cautions_for(box.names)
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)
    remarks += [*_ties(found, box.names), *cautions]
    values, half_width = found.at_times.values, found.at_times.half_width
    if when is None:
        values, half_width = values[..., 0], half_width[..., 0]
    (first, total), (first_ends, total_ends) = values, np.stack([values - half_width, values + half_width], axis=1)
    return Sensitivity(
        formula.text, box.names, when, first, total, first_ends, total_ends, remarks, model.meanings, cautions, found
    )


class _QuantityFunction:
    """The quantity as a function on the unit cube of the inputs. It counts the samples whose front never comes."""

    def __init__(self, observables: Observables, varied: VariedInputs) -> None:
        self.observables, self.varied, self.model = observables, varied, observables.model
        self.count, self.late = 0, 0

    def __call__(self, fractions: np.ndarray) -> np.ndarray:
        observables, name = self.observables, self.observables.formulas[0].text
        inputs = self.varied.at(fractions)
        if self.model.ends_early:
            earliest = self.model.end_times(observables.filled(observables.inputs[:1], inputs)).min()
            if earliest < observables.times.max():
                raise InputError(f"runs end from t = {earliest:.4g} on, and have no {name} then. Give earlier times.")
        readings = observables.read(self.model, inputs)
        if observables.has_fronts:
            self.count, self.late = self.count + len(fractions), self.late + int(np.isinf(readings).any(axis=1).sum())
        values = observables.values(readings, inputs)
        if not np.isfinite(values).all():
            row = int(np.isfinite(values).all(axis=1).argmin())
            where = listing(f"{key} = {own[row]:.6g}" for key, own in inputs.items())
            raise InputError(
                f"{name} is not finite at {where}. Check the formula and the equation, or fix some inputs."
            )
        return values

    def surrogate_errors(self) -> np.ndarray:
        """Estimate the typical absolute error of the quantity at each time. A solver's counts as zero."""
        if not isinstance(self.model, SurrogateModel):
            return np.zeros(len(self.observables.times))
        inputs = self.varied.at(np.random.default_rng(0).random((ERROR_SAMPLES, len(self.varied.box.names))))
        return quantity_errors(self.model, self.observables, inputs)

    def doubts(self) -> list[str]:
        """List the reasons to distrust the history, or the times of the fronts."""
        if self.model.histories:
            some = self.varied.at(np.random.default_rng(0).random((ERROR_SAMPLES, len(self.varied.box.names))))
            return history_doubts(self.observables, some, "The indices may rank the surrogate's error.")
        if not self.observables.has_fronts:
            return []
        doubts = []
        if self.late:
            doubts.append(
                f"{self.late / self.count:.2%} of the inputs have no front by the last time, and count as having it "
                "then."
            )
        some = self.varied.at(np.random.default_rng(0).random((32, len(self.varied.box.names))))
        if doubt := self.model.delay_doubt(self.observables.filled(self.observables.inputs[:1], some)):
            doubts.append(sentence(doubt))
        return doubts


def _check_history(model: ForwardModel) -> None:
    if model.histories and not model.input_names:
        raise InputError(
            "there is nothing to rank, since this model has signals but no constant inputs. Make the uncertain "
            "parameters inputs of the problem. For the effect of the signals, differentiate `surrogate.module`."
        )
    if model.histories and len(model.histories.drives) > 1:
        raise InputError(
            f"{model.histories.source} has {len(model.histories.drives)} histories, and the indices belong to one. "
            "Analyse each in a call of its own."
        )


def _formula(quantity: str, model: ForwardModel, constants: Mapping[str, float]) -> Formula:
    names = list(dict.fromkeys([*symbols_of(model), *constants]))
    try:
        formula = parse_formula(str(quantity), names, lambda name: no_such_quantity(name, model))
    except InputError as error:
        raise InputError(f"{error}.") from None
    for name in constants:
        if name not in formula.names:
            raise model.no_such_input(name, "to fix")
    return formula


def _checked_times(model: ForwardModel, formula: Formula, times: ArrayLike | None) -> np.ndarray | None:
    if model.timed_names.isdisjoint(formula.names):
        if times is not None:
            raise InputError(f"{formula.text} is one number for each run. Leave out the times.")
        return None
    when, (earliest, latest) = as_times(model.times if times is None else times, "times", model.units), model.limits
    scope = "history's span" if model.histories else model.scope
    if model.histories:  # A long history is still followed in all its steps.
        thinned = when[np.linspace(0, len(when) - 1, min(len(when), MAX_TIMES)).round().astype(int)]
        when = thinned if times is None else model.histories.drives[0].snapped(when)
    if not 0 < len(when) <= MAX_TIMES or when.min() < earliest or when.max() > latest:
        raise InputError(f"give 1 to {MAX_TIMES} times in the {scope} {interval_text(earliest, latest, 6)}.")
    return when


def _sample_budget(given: int | None, model: ForwardModel, n_inputs: int, n_times: int) -> int:
    if given is not None:
        if not isinstance(given, int | np.integer) or not MIN_SAMPLES <= given <= MAX_SAMPLES:
            raise InputError(f"max_samples={given!r} is impossible. Give {MIN_SAMPLES:,} to {MAX_SAMPLES:,}.")
        return int(given)
    rows = min(PREDICTED_ROWS, PREDICTED_STATES // (n_times * len(model.state_names)))
    if isinstance(model, SolverModel):
        rows = min(rows, SOLVED_ROWS)
    if model.histories:
        rows = min(rows, HISTORY_STEPS // max(len(model.times), n_times))
    return max(2 * MIN_SAMPLES, rows // (n_inputs + 2))


def _doubts_of_sampling(found: Indices, names: list[str], when: np.ndarray | None) -> list[str]:
    doubts = []
    if found.unsettled:
        pairs = listing((f"{names[one]} and {names[other]}" for one, other in found.unsettled), 4)
        doubts.append(
            f"The ranking is not settled after {found.samples:,} samples: {pairs} may change places. "
            "Raise max_samples, or ask for the quantity's logarithm."
        )
    is_unsure = found.at_times.half_width.max(axis=(0, 1)) > MAX_HALF_WIDTH
    if is_unsure.any():
        where = _some_times(is_unsure, when)
        doubts.append(
            f"The indices are unsure by more than {MAX_HALF_WIDTH:g}{where}: a few rare values make most of the "
            "variance. Raise max_samples, or ask for the quantity's logarithm."
        )
    return doubts


def _doubt_of_noise(
    quantity: str, variances: np.ndarray, errors: np.ndarray, is_noise: np.ndarray, when: np.ndarray | None
) -> str:
    worst = np.argmax(variances * is_noise)
    return (
        f"{quantity} varies by less than the surrogate's error{_some_times(is_noise, when)}: its standard deviation is "
        f"{np.sqrt(variances[worst]):.2g}, and its typical error {errors[worst]:.2g}. So the indices may rank that "
        "error and not the inputs. Use lilan.Solver, or train a better surrogate."
    )


def _some_times(mask: np.ndarray, when: np.ndarray | None) -> str:
    """Name the times of a mask in a phrase, which is empty for a quantity without times."""
    if when is None:
        return ""
    if mask.sum() == 1:
        return f" at 1 of the times ({when[mask][0]:{number_format(when.min(), when.max(), 3)}})"
    return f" at {mask.sum()} of the times, from {span_text(when[mask].min(), when[mask].max(), 3)}"


def _ties(found: Indices, names: list[str]) -> list[str]:
    """Return a remark on the important inputs whose total indices are too close to be ranked, if there are any."""
    total = found.overall.values[1]
    ranked = [index for index in np.argsort(-total) if total[index] > 5 * TIE]
    pairs = [(one, other) for one, other in itertools.pairwise(ranked) if total[one] - total[other] < TIE]
    ties = [f"{names[one]} and {names[other]}" for one, other in pairs]
    return [f"These matter about equally: {'; '.join(ties)}."] if ties else []

"""The unknowns of an inference, and their priors.

The sampler sees *points*, whose coordinates have a standard normal prior, so that it meets no boundary. The normal
distribution function turns a coordinate into a cumulative probability, which this package calls its *fraction* of the
prior. The prior's quantile function turns that into a value.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from data_gen.base.durations import refuse_clock_values
from data_gen.base.errors import InputError
from data_gen.base.names import matching
from data_gen.base.precision import interval_text, number_format
from data_gen.problems.base import is_wide
from data_gen.problems.inputs import Range
from lilan.analysis.box import Box
from lilan.analysis.forward import ForwardModel

TAKEN_NAMES = ("front_time", "time", "value")  # These have a meaning in formulas, and so cannot name an unknown.
MAX_UNKNOWNS = 200  # More unknowns are refused, since the walkers and the steps that they need both grow with them.
MAX_TRUNCATED = 0.05  # An input's range may cut off this fraction of its prior, a mere tail, without a caution.
FORMS = (
    "(low, high), 'uniform(LOW, HIGH)', 'loguniform(LOW, HIGH)', 'normal(MEAN, SD)' or 'lognormal(MEDIAN, SD_OF_LN)'"
)


@dataclass(frozen=True)
class Prior:
    """A uniform prior on [low, high], or with a `width` a truncated normal one. With `log`, it is of the logarithm."""

    low: float
    high: float
    log: bool
    centre: float = 0.0
    width: float | None = None

    def values(self, fractions: np.ndarray) -> np.ndarray:
        """Evaluate the quantile function at cumulative probabilities from 0 to 1."""
        if self.width is None:
            first, last = self._scaled([self.low, self.high])
            scaled = first + fractions * (last - first)
        else:
            first, last = self._cdf_at_ends
            probabilities = (first + fractions * (last - first)).clip(1e-300, 1 - 1e-16)
            scaled = self._scaled(self.centre) + self.width * ndtri(probabilities)
        return (np.exp(scaled) if self.log else scaled).clip(self.low, self.high)

    def fraction_within(self, low: float, high: float) -> float:
        """Return the probability between `low` and `high`. A normal prior must not have been truncated yet."""
        low, high = max(low, self.low), min(high, self.high)
        if low >= high:
            return 0.0
        if self.width is None:
            return float(np.ptp(self._scaled([low, high])) / np.ptp(self._scaled([self.low, self.high])))
        return float(np.ptp(replace(self, low=low, high=high)._cdf_at_ends))

    def describe(self) -> str:
        if self.width is None:
            return f"{'loguniform' if self.log else 'uniform'}({interval_text(self.low, self.high, 4)[1:-1]})"
        form = ".4g" if self.log else number_format(self.centre, self.centre + 10 * self.width, 4)
        return f"{'lognormal' if self.log else 'normal'}({self.centre:{form}}, {self.width:.4g})"

    @property
    def _cdf_at_ends(self) -> np.ndarray:
        return ndtr((self._scaled([self.low, self.high]) - self._scaled(self.centre)) / self.width)

    def _scaled(self, values: Any) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(values) if self.log else np.asarray(values, float)


@dataclass(frozen=True)
class Unknowns:
    """The priors of all unknowns: first those of the model's inputs, and then those of the formulas' other names."""

    priors: dict[str, Prior]
    n_inputs: int
    cautions: list[str]

    @property
    def names(self) -> list[str]:
        return list(self.priors)

    def at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        pairs = zip(self.priors.items(), ndtr(points).T, strict=True)
        return {name: prior.values(fractions) for (name, prior), fractions in pairs}


def read_priors(given: Any, model: ForwardModel) -> dict[str, Prior]:
    """Parse the user's priors, and return them by the input's proper name or by that of a further unknown."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"priors is a {type(given).__name__}. Give a dict, such as {{'k': 'lognormal(1, 0.5)'}}.")
    priors = {}
    for key, text in (given or {}).items():
        name = matching(key, model.input_names) or str(key)
        if name in priors:
            raise InputError(f"{name} has two priors. Give one.")
        if name not in model.input_names and name in (*model.state_names, *model.signal_names, *TAKEN_NAMES):
            raise InputError(f"'{name}' has a prior, but is neither an input nor a free name. Choose another name.")
        priors[name] = parse_prior(name, text)
    return priors


def unknowns_of(model: ForwardModel, known: Collection[str], priors: Mapping[str, Prior]) -> Unknowns:
    """Collect the unknowns: every input that varies and is not `known`, and every other name that has a prior."""
    box, found = model.box.without(known), {}
    for name in priors:
        if name in model.input_names and name not in box.names:
            reason = "a column, or is fixed" if name in known else "no range"
            raise InputError(f"{name} has a prior, but has {reason}, and so is not inferred. Leave out one of the two.")
    cautions = model.distribution_doubts([name for name in box.names if name not in priors])
    for name in box.names:
        found[name] = within_range(priors[name], name, model, cautions) if name in priors else default_prior(box, name)
    found |= {name: prior for name, prior in priors.items() if name not in found}
    if not (found or model.input_names):
        raise InputError(
            "there is nothing to infer, since this model has signals but no constant inputs. Make the unknowns inputs "
            "of the problem, or measure a formula with an unknown that has a prior, such as 'y + offset'."
        )
    if not 0 < len(found) <= MAX_UNKNOWNS:
        raise InputError(
            f"{len(found)} inputs are unknown, and 1 to {MAX_UNKNOWNS} can be inferred. "
            "The measurements must have a column for each known input, and none for an unknown one."
        )
    return Unknowns(found, len(box.names), cautions)


def within_range(prior: Prior, name: str, model: ForwardModel, cautions: list[str], noun: str = "prior") -> Prior:
    """Truncate an input's prior to the model's range, and add to the `cautions` if that cuts off more than a tail."""
    low, high = model.box.range_of(name)
    kept, where = prior.fraction_within(low, high), f"the {model.scope} {interval_text(low, high, 6)}"
    if kept < 1e-6:
        raise InputError(f"the {noun} {prior.describe()} of {name} lies outside {where}. Check its unit.")
    if kept < 1 - MAX_TRUNCATED:
        cautions.append(f"{1 - kept:.0%} of the {noun} of {name} lies outside {where}, and is cut off.")
    return replace(prior, low=max(prior.low, low), high=min(prior.high, high))


def default_prior(box: Box, name: str) -> Prior:
    """Return the distribution from which an input was sampled, or for imported runs the family closest to theirs."""
    if own := box.distributions.get(name):
        return Prior(own.low, own.high, own.log, own.centre, own.width)
    return Prior(*box.range_of(name), bool(box.logarithmic[box.names.index(name)]))


def parse_prior(name: str, given: Any, noun: str = "prior") -> Prior:
    """Read a distribution in one of the FORMS. Messages call it by the `noun`."""
    refusal = InputError(f"cannot read the {noun} {given!r} of {name}. Give {FORMS}.")
    kind, numbers = "", given
    if isinstance(given, Range):
        kind, numbers = {None: "", True: "loguniform", False: "uniform"}[given.log], (given.low, given.high)
    elif isinstance(given, str):
        if not (parts := re.fullmatch(r"([a-z]*)[(\[](.*)[)\]]", re.sub(r"\s|(?<=log)[-_]", "", given.lower()))):
            raise refusal
        kind, numbers = parts[1], parts[2].split(",")
    refuse_clock_values(numbers, f"the {noun} of {name}")
    try:
        first, second = map(float, numbers)
    except (TypeError, ValueError):
        raise refusal from None
    log = kind.startswith("log") if kind else bool(is_wide(np.array(first), np.array(second)))
    if not np.isfinite([first, second]).all() or (log and first <= 0):
        raise refusal
    if kind in ("", "uniform", "loguniform") and first < second:
        return Prior(first, second, log)
    if kind in ("normal", "lognormal") and second > 0:
        return Prior(0.0 if log else -np.inf, np.inf, log, first, second)
    raise refusal

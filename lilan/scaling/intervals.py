"""The record of a surrogate's prediction intervals, and its evaluation in NumPy. docs/errors.md gives the method.

An interval reads only the inputs, the time and the predicted state, so it serves any model. Its half-width is

    quantile(level) * time_factor(time) * 2 ^ (input_term(inputs) + state_term(predicted state))

native/intervals.c evaluates the same formula.
"""

from collections.abc import Iterator
from typing import Self

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from data_gen.base.record import Record
from lilan.scaling.spec import InputScale, hot_options, input_features

# A band stores the quantiles of its scaled errors at these levels, which lie densely where intervals are usually asked.
LEVELS = np.array([0, 0.1, 0.25, 0.5, 0.68, 0.8, 0.9, 0.95, 0.975, 0.99, 0.995, 0.999])
TAILS = -np.log1p(-LEVELS)  # Quantiles are interpolated over these, in which an exponential tail is a straight line.
STATE_KNOTS = 6  # The state term has this many knots, enough for a peak between two plateaus. Each costs time in C.
FEATURE_LIMIT = 1.5  # Features are clamped to this size, a little beyond the trained range of -1 to 1.
# These limits keep the power of two within float32, whose exponents end at 126. The largest state term is 0.
MAX_INPUT_TERM, MIN_STATE_TERM = 30, -90


def warped_states(states: np.ndarray, centre: float, unit: float) -> np.ndarray:
    """Return sign(v) * log2(1 + |v|) of v = (states - centre) / unit, with the logarithm linear between powers of two.

    That form of the logarithm is the bit pattern of a float, so C computes it in two instructions.
    """
    ratios = (states - centre) / unit
    mantissas, exponents = np.frexp(1 + np.abs(ratios))
    return np.copysign(exponents + 2 * mantissas - 2, ratios)


def power_of_two(exponents: np.ndarray) -> np.ndarray:
    """Return 2^x with straight lines between whole numbers, as C gets it from a float's bits. It is up to 6 % high."""
    whole = np.floor(exponents)
    return (1 + exponents - whole) * np.exp2(whole)


def gaps_of(knots: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the gap between two knots that holds each value, and the fraction of that gap at which it lies."""
    if len(knots) == 1:
        return np.zeros(values.shape, int), np.zeros(values.shape)
    gaps = (np.searchsorted(knots, values, side="right") - 1).clip(0, len(knots) - 2)
    return gaps, ((values - knots[gaps]) / np.diff(knots)[gaps]).clip(0, 1)


class Band(Record):
    """The interval of one output, which covers `size` consecutive states. All values of a field share one band."""

    size: PositiveInt
    quantiles: list[NonNegativeFloat]  # These belong to LEVELS, and have the output's unit.
    time_factors: list[NonNegativeFloat]  # These belong to the model's times, and the largest is 1.
    bulges: list[NonNegativeFloat] = []  # If there are any, each adds to the time factor in the middle of its gap.
    linear: list[float]  # The input term is the sum of linear * z + quadratic * z^2 over the features z.
    quadratic: list[float]
    centre: float  # This and the unit define `warped_states`, in which the state term is piecewise linear.
    unit: PositiveFloat
    state_knots: list[float] = Field(min_length=STATE_KNOTS, max_length=STATE_KNOTS)
    state_terms: list[float] = Field(min_length=STATE_KNOTS, max_length=STATE_KNOTS)
    nonnegative: bool = False  # If true, no held-out value was negative, and so an interval stops at zero.
    half_width: NonNegativeFloat  # This is the median half-width of the 95 % interval on the calibration runs.
    coverage: float = Field(ge=0, le=1)  # Cross-validation found this fraction of their values within that interval.

    def quantile(self, level: float) -> float:
        """Return the quantile at any level. Beyond the last stored one, it follows the line through the last two."""
        tail = -np.log1p(-level)
        gap = min(int(np.searchsorted(TAILS, tail, side="right")) - 1, len(TAILS) - 2)
        lower, upper = self.quantiles[gap : gap + 2]
        return float(lower + (upper - lower) * (tail - TAILS[gap]) / (TAILS[gap + 1] - TAILS[gap]))

    def scales(self, features: np.ndarray, gaps: np.ndarray, fractions: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the half-widths (N, T, size) over their quantile. `gaps_of` gives the times, as (T,) or (N, T)."""
        factors = np.append(self.time_factors, self.time_factors[-1])
        of_time = factors[gaps] + fractions * np.diff(factors)[gaps]
        if self.bulges:
            of_time = of_time + 4 * fractions * (1 - fractions) * np.array(self.bulges)[gaps]
        of_inputs = (features @ self.linear + features**2 @ self.quadratic).clip(-MAX_INPUT_TERM, MAX_INPUT_TERM)
        of_states = np.interp(warped_states(states, self.centre, self.unit), self.state_knots, self.state_terms)
        return of_time[..., None] * power_of_two(of_inputs[:, None, None] + of_states)


class IntervalModel(Record):
    """The bands of all outputs, in the order of the predicted states, with the inputs and times that they read."""

    runs: NonNegativeInt  # The bands were calibrated on this many independent runs.
    inputs: list[InputScale]  # These scale the leading inputs. The values of an initial field are not read.
    start: float  # The times count from this one. Under signals it is 0, and a time is the age of a history.
    times: list[float] = Field(min_length=1)
    bands: list[Band] = Field(min_length=1)

    @property
    def n_features(self) -> int:
        return len(self.inputs) + len(hot_options(self.inputs))

    @property
    def n_states(self) -> int:
        return sum(band.size for band in self.bands)

    def fits(self, n_inputs: int, n_states: int) -> bool:
        return len(self.inputs) <= n_inputs and self.n_states == n_states

    def places(self) -> Iterator[tuple[Band, slice]]:
        """Yield each band with its place among the states."""
        first = 0
        for band in self.bands:
            yield band, slice(first, first + band.size)
            first += band.size

    def limits(
        self, inputs: np.ndarray, times: np.ndarray, states: np.ndarray, level: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper limits around the predicted `states` (N, T, n_x), without checking the range."""
        features = interval_features(self.inputs, inputs)
        gaps, fractions = gaps_of(np.array(self.times), np.asarray(times, float) - self.start)
        low, high = np.empty(states.shape), np.empty(states.shape)
        for band, place in self.places():
            own = states[:, :, place]
            half_widths = band.quantile(level) * band.scales(features, gaps, fractions, own)
            low[:, :, place], high[:, :, place] = own - half_widths, own + half_widths
            if band.nonnegative:
                low[:, :, place] = np.maximum(low[:, :, place], np.minimum(own, 0))
        return low, high

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        n_features, n_times = self.n_features, len(self.times)
        agree = bool(np.all(np.diff(self.times) > 0))
        for band in self.bands:
            agree &= len(band.linear) == len(band.quadratic) == n_features and len(band.quantiles) == len(LEVELS)
            agree &= len(band.time_factors) == n_times and len(band.bulges) in (0, n_times - 1)
            agree &= MIN_STATE_TERM <= min(band.state_terms) <= max(band.state_terms) <= 0
            agree &= bool(np.all(np.diff(band.state_knots) > 0) and np.all(np.diff(band.quantiles) >= 0))
        if not agree:
            raise ValueError("the tables of its intervals do not agree")
        return self


def interval_features(scales: list[InputScale], inputs: np.ndarray) -> np.ndarray:
    return input_features(scales, np.asarray(inputs, float)).clip(-FEATURE_LIMIT, FEATURE_LIMIT)


def runs_needed(level: float) -> int:
    """Return the fewest runs that can calibrate a level, which is as many as are expected to hold one miss."""
    return round(1 / (1 - level))

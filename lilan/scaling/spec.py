"""The scaling that a surrogate carries. nets/scaling.py applies it in torch, and native/ in C."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from data_gen.base.arrays import divide_up
from data_gen.base.fronts import Front
from data_gen.base.precision import MAX_SLACK, ROUNDING_SLACK, is_lost_in_float32, slack
from data_gen.base.record import Record, stored_as
from lilan.scaling.constraints import Constraints
from lilan.scaling.in_distribution import Ellipsoid
from lilan.scaling.signals import Driven
from lilan.scaling.small_network import SmallNetwork

StateKind = Literal["linear", "log", "asinh"]
TimeKind = Literal["linear", "log", "sqrt"]
MAX_FEATURE = 1e4  # Features are clamped to this size, far outside the trained range, so that results stay finite.
MAX_EXPONENT = 80.0  # Exponents are clamped to this size, since exp overflows float32 above 88.
TINY = 1e-300  # A value is raised to this before its logarithm is taken. It is still a normal float64.
MAX_MARGIN = 0.05  # The range of a sample is widened at each end by up to this fraction, for the values that it missed.
# A clock's log gaps are its outputs times the gain, clamped so that none vanishes.
FRONT_GAIN, MAX_FRONT_LOG = 2.0, 14.0
FRONT_MARGIN = 1e-6  # A front keeps this fraction of the scaled time from either end, so that no gap is zero.
FRONT_TIME_GAIN = 0.25  # This gain maps a perceptron's outputs in [-2, 2] to a front's fraction of the time in [0, 1].
_WARP: dict[str, np.ufunc] = {"linear": np.positive, "log": np.log, "sqrt": np.sqrt}
_UNWARP: dict[str, np.ufunc] = {"linear": np.positive, "log": np.exp, "sqrt": np.square}


class TimeScale(Record):
    """The map from time t to the scaled time gain * (g(t - start + delta) - centre), where `kind` names g."""

    kind: TimeKind
    start: float
    end: float
    delta: PositiveFloat
    centre: float
    gain: float

    @property
    def limits(self) -> tuple[float, float]:
        """The trained span, widened to admit its ends after rounding to float32 unless that would hide its width."""
        before, after = (slack(time, self.end - self.start, 2e-7) for time in (self.start, self.end))
        return self.start - before, self.end + after

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last scaled time."""
        first, last = self.scaled(np.array([self.start, self.end]))
        return float(first), float(last)

    def scaled(self, times: np.ndarray) -> np.ndarray:
        return self.gain * (self.warp(times) - self.centre)

    def unscaled(self, scaled: np.ndarray) -> np.ndarray:
        warped = scaled / self.gain + self.centre
        return _UNWARP[self.kind](warped) - self.delta + self.start

    def warp(self, times: np.ndarray) -> np.ndarray:
        return _WARP[self.kind](times - self.start + self.delta)

    def ramp(self, times: np.ndarray) -> np.ndarray:
        """Return a factor that rises from exactly 0 at the start towards 1."""
        return (times - self.start) / (times - self.start + self.delta)


class InputScale(Record):
    """The map from an input x, or its logarithm, to the feature gain * (x - centre). The trained range is [low, high].

    A choice is the position of one of its `options`. If `one_hot`, each of those has a feature that is 1 there.
    """

    log: bool
    centre: float
    gain: float
    low: float
    high: float
    options: int = Field(0, ge=0, le=1024)
    one_hot: bool = False

    @model_validator(mode="after")
    def _limit_slack(self) -> Self:
        """Narrow the range of a file from before format version 7, whose slack grew with the offset without limit."""
        if not self.log and self.gain > 0 and ROUNDING_SLACK * abs(self.centre) > MAX_SLACK * 2 / self.gain:
            reach = (1 + 2 * MAX_MARGIN) * (1 + 2 * MAX_SLACK) / self.gain
            self.__dict__.update(low=max(self.low, self.centre - reach), high=min(self.high, self.centre + reach))
        return self


def hot_options(scales: list[InputScale]) -> list[tuple[int, int]]:
    """List the input and the option of each one-hot feature. These features follow the inputs' own."""
    return [(index, place) for index, scale in enumerate(scales) if scale.one_hot for place in range(scale.options)]


def input_features(scales: list[InputScale], inputs: np.ndarray) -> np.ndarray:
    values = inputs[:, : len(scales)]
    log, centre, gain = np.reshape([(scale.log, scale.centre, scale.gain) for scale in scales], (-1, 3)).T
    features = ((np.where(log, np.log(values.clip(TINY)), values) - centre) * gain).clip(-MAX_FEATURE, MAX_FEATURE)
    return np.column_stack([features, *(values[:, index] == place for index, place in hot_options(scales))])


class StateScale(Record):
    """The map from a network's output to the state unit * (ramp(t) ** order * g(mean + spread * output)) ** power.

    Here g is the identity, exp or sinh. The bracket is the reduced state, which `power` keeps within float32.

    A state that always starts at zero does so exactly: a log state through `order`, the power of time with which it
    leaves zero, and any other through `from_zero`. A linear state that lies far from zero has its `offset` added last,
    in float64, so that float32 needs to resolve only its changes.
    """

    kind: StateKind
    unit: PositiveFloat
    mean: float = 0.0
    spread: float = 1.0
    order: int = Field(0, ge=0, le=16)
    power: Literal[1, 2, 4, 8, 16] = 1
    from_zero: bool = False
    nonnegative: bool = False
    offset: float = 0.0


class StateMeasure(Record):
    """The measure of a state's error: |x_hat - x| over `scale` if it is absolute, and else over |x| + `scale`."""

    is_absolute: bool = False
    scale: PositiveFloat  # This is the state's spread in training, or the floor under a relative error's denominator.


class Invariant(Record):
    """The law weights . state = constant + slopes . inputs, which is enforced by rescaling the `adjusted` states."""

    weights: list[float]
    adjusted: list[NonNegativeInt]
    constant: float
    slopes: list[float]


class FieldScale(Record):
    """The scaling of a periodic field, whose `points` + 1 values are the last inputs, by its Fourier `modes`."""

    points: PositiveInt
    modes: list[NonNegativeInt] = Field(min_length=1)
    gains: list[float]  # Each mode has one, unless the network reads the field's values themselves.
    shift: Literal["none", "phase", "patches"] = "none"
    patch: PositiveInt = 1  # A patch has this many points.
    output_gains: list[float] = []  # With shift = phase, the network gives the Fourier modes 0, 1, ... over these.
    known_amplitudes: list[list[float]] = Field(min_length=1)  # Each row holds the amplitudes of a training field.
    radius: PositiveFloat  # A field is in range only if its amplitudes are this near to known ones.
    max_residual: Annotated[  # This limits the root mean square of all other modes.
        float, stored_as("max_rest")
    ]  # and if the root mean square of what `modes` leave is no larger than this

    @property
    def patches(self) -> int:
        return divide_up(self.points, self.patch) if self.shift == "patches" else 1

    @property
    def patch_angles(self) -> np.ndarray:
        return 2 * np.pi * self.patch / self.points * np.arange(self.patches)


class Scaling(Record):
    """The maps between a surrogate's physical values and its network, with the ranges in which they hold."""

    time: TimeScale
    inputs: list[InputScale]  # These scale the leading inputs. A field that is read by its modes follows them.
    states: list[StateScale] = Field(min_length=1)
    measures: list[StateMeasure] = []  # Each state has one. Files before format version 7 have none: all are relative.
    invariants: Annotated[list[Invariant], stored_as("totals")] = []
    field: FieldScale | None = None
    # These ellipsoids hold the features of the training inputs, if those were not drawn from a box.
    in_distribution: Annotated[list[Ellipsoid], stored_as("familiar")] = []
    constraints: Constraints | None = None  # Such inputs also obey these linear constraints.
    front: Front | None = None  # If a perceptron gives the front's time, the clock stands at one half there.
    failures: SmallNetwork | None = None  # This function of the features is positive where runs fail.
    signals: list[InputScale] = []
    of_signals: Driven | None = None

    @property
    def driven(self) -> Driven:
        assert self.of_signals is not None
        return self.of_signals

    @property
    def lost_in_float32(self) -> list[str]:
        """Name those of "inputs", "times" and "signals" whose range is too narrow for float32 to resolve."""
        ranges = {
            "inputs": [(scale.low, scale.high) for scale in self.inputs if scale.gain],
            "times": [(self.time.start, self.time.end)],
            "signals": [(scale.low, scale.high) for scale in self.signals if scale.gain],
        }
        return [kind for kind, own in ranges.items() if any(is_lost_in_float32(*ends) for ends in own)]

    @property
    def n_inputs(self) -> int:
        return len(self.inputs) + (self.field.points + 1 if self.field and self.field.gains else 0)

    @property
    def n_parameters(self) -> int:
        """The number of inputs that come before the field, or of all inputs if there is none."""
        return self.n_inputs - (self.field.points + 1 if self.field else 0)

    @property
    def n_features(self) -> int:
        """The number of the network's features. A surrogate with signals but no inputs has one, which is zero."""
        count = len(self.inputs) + len(hot_options(self.inputs)) + (2 * len(self.field.gains) if self.field else 0)
        return max(count, 1) if self.signals else count

    @property
    def n_outputs(self) -> int:
        if self.field is None or self.field.shift == "none":
            return len(self.states)
        return self.field.patch if self.field.shift == "patches" else 2 * len(self.field.output_gains)

    @property
    def is_softmax(self) -> bool:
        """Whether one invariant adjusts every state, and enforcing it is a plain division of positive states."""
        everything = [len(invariant.adjusted) for invariant in self.invariants] == [len(self.states)]
        return everything and all(scale.kind == "log" and scale.power == 1 for scale in self.states)

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        n_states, field = len(self.states), self.field
        agree = self.n_features > 0 and self.n_outputs > 0
        agree &= len(self.measures) in (0, n_states)
        agree &= all(scale.kind == "linear" and scale.power == 1 for scale in self.states if scale.offset)
        agree &= self.front is None or self.front.fits(n_states)
        agree &= all(ellipsoid.fits(len(self.inputs)) for ellipsoid in self.in_distribution)
        agree &= self.constraints is None or self.constraints.fits(self.n_inputs)
        agree &= self.failures is None or self.failures.n_features == self.n_features
        agree &= not (field and hot_options(self.inputs))
        agree &= len(self.signals) == (len(self.of_signals.names) if self.of_signals else 0)
        for invariant in self.invariants:
            agree &= (len(invariant.weights), len(invariant.slopes)) == (n_states, self.n_inputs)
            agree &= max(invariant.adjusted, default=n_states) < n_states
        if field:
            agree &= field.points + 1 == n_states <= self.n_inputs and field.patch <= field.points
            agree &= len(field.gains) == len(field.modes) or (not field.gains and field.shift == "none")
            agree &= all(len(row) == len(field.modes) for row in field.known_amplitudes)
            agree &= max(*field.modes, len(field.output_gains)) <= field.points
        if not agree:
            raise ValueError("the sizes in the scaling do not agree")
        return self

"""Choose the scaling from training trajectories. docs/your-system.md states the rules."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.base.precision import slack
from data_gen.base.record import Record
from data_gen.sets.dataset import Header, Trajectories
from data_gen.sets.duplicates import run_groups
from lilan.scaling.constraints import Constraints, find_constraints
from lilan.scaling.fields import choose_field
from lilan.scaling.fronts import is_gas
from lilan.scaling.in_distribution import MAX_DIMENSIONS, Ellipsoid, choose_ellipsoids, out_of_distribution_rows
from lilan.scaling.invariants import declared_invariants, find_invariants
from lilan.scaling.spec import (
    MAX_MARGIN,
    InputScale,
    Scaling,
    StateKind,
    StateMeasure,
    StateScale,
    TimeKind,
    TimeScale,
    input_features,
)
from lilan.scaling.state_measures import NOISE, Moments, choose_measures, relative_measures

LOG_RATIO = 30  # A state whose values span a smaller ratio is scaled linearly, since a logarithm would gain little.
# A state that spans a larger ratio is scaled by asinh, unless that would hide entire trajectories.
MAX_LOG_RATIO = 1e40
FRONT_LOG_RATIO = 1e8  # This limit applies instead if there are fronts, whose species rise from nothing and vanish.
MAX_REDUCED_LOG = 50  # The logarithm of a reduced state stays within this, to fit float32 with room to spare.
LOWEST_KNEE = 1e-8  # An asinh scale is linear below its knee, which is at least this fraction of the largest value.
InputKind = Literal["linear", "log"]


class ScalingChoices(Record):
    """The user's overrides of the scaling. `states` and `inputs` take one kind for all, or kinds by name."""

    time: Literal["auto"] | TimeKind = "auto"
    inputs: Literal["auto"] | InputKind | dict[str, InputKind] = "auto"
    states: Literal["auto"] | StateKind | dict[str, StateKind] = "auto"
    totals: Literal["auto", "none"] | list[list[str] | dict[str, float]] = "auto"
    same_row: Literal["auto"] | bool = "auto"  # Whether imported states see the signals of their own row.
    pca: bool = True  # If false, the network learns every value of a field as a state of its own.
    standardise: bool = True  # False gives the published scaling, with times in [0, 1] and unscaled outputs and fields.


def choose_scaling(
    header: Header,
    inputs: np.ndarray,
    sample: Trajectories,
    span: tuple[float, float],
    choices: ScalingChoices,
    shift: Literal["none", "phase", "patches"] = "none",
    patch: int = 1,
    has_fronts: bool = False,
    **further: Any,
) -> Scaling:
    """Choose a scaling from all the training `inputs`, a `sample` of the trajectories, and the `span` of their times.

    Any `further` fields are passed to the scaling unchanged.
    """
    if np.array_equal(np.nanmin(sample.states, axis=(0, 1)), np.nanmax(sample.states, axis=(0, 1))):
        raise InputError(
            "every state is constant in the training data, so there is nothing to learn. "
            "Check the initial state, and that the inputs and the times let it change."
        )
    time = choose_time_scale(sample, span, choices)
    field = None
    if header.grid:
        if choices.states not in ("auto", "linear") or isinstance(choices.totals, list):
            raise InputError(
                "a PDE's field is scaled linearly and as a whole. Remove scaling.states and scaling.totals."
            )
        unit = (float(np.sqrt(np.nanmean(sample.states**2))) or 1.0) if choices.standardise else 1.0
        states = [StateScale(kind="linear", unit=unit)] * len(header.state_names)
        invariants, measures = [], relative_measures(np.full(len(states), np.nanmax(np.abs(sample.states))))
        if header.grid.is_input:
            by_modes = choices.standardise or shift != "none"
            later = sample.states[sample.present][::7] / unit
            field = choose_field(inputs[:, -len(states) :], later, by_modes, shift, patch)
    else:
        widest = FRONT_LOG_RATIO if has_fronts else MAX_LOG_RATIO
        states = _state_scales(header.state_names, sample, time, choices, widest)
        moments = Moments.of(sample.states[sample.present])
        if _is_mixture(header, sample):  # Its states have a true zero, even those of an inert or an absent species.
            measures = relative_measures(moments.size)
        else:
            measures = state_measures(sample)
            states = _with_offsets(states, moments) if choices.standardise else states
        if isinstance(choices.totals, list):
            groups = [group if isinstance(group, dict) else dict.fromkeys(group, 1.0) for group in choices.totals]
            invariants = declared_invariants(groups, header.state_names, sample)
        else:
            spreads = np.array([scale.unit if scale.offset else 0.0 for scale in states])
            invariants = find_invariants(sample, spreads, header.n_conserving) if choices.totals == "auto" else []

    names = header.input_names[: -len(states)] if field else header.input_names
    scales = input_scales(header, inputs, choices, names, may_add_features=field is None)
    if field and not field.gains:
        limit = 2 * float(np.abs(inputs[:, len(names) :]).max())
        scales += [InputScale(log=False, centre=0, gain=1, low=-limit, high=limit)] * len(states)
    if not field:
        further["in_distribution"], further["constraints"] = joint_region(header, scales, inputs)
    further |= {"measures": measures, "invariants": invariants, "field": field}
    return Scaling(time=time, inputs=scales, states=states, **further)


def state_measures(sample: Trajectories) -> list[StateMeasure]:
    """Choose each state's error measure from the `sample` alone, whichever scales the user or a model has chosen."""
    is_log = []
    for series in np.moveaxis(sample.states, 2, 0):
        later = series[:, 1:] if np.all(series[:, 0] == 0) else series
        is_log.append(_state_kind(later[~np.isnan(later)], later, MAX_LOG_RATIO) == "log")
    return choose_measures(sample.states[sample.present], np.array(is_log))


def _is_mixture(header: Header, sample: Trajectories) -> bool:
    """Tell whether the states are a gas's temperature, and mass fractions that add up to 1."""
    sums = sample.states[sample.present][:, 1:].sum(axis=1)
    return is_gas(header.state_names, header.units) and bool(np.allclose(sums, 1, atol=NOISE))


def _with_offsets(scales: list[StateScale], moments: Moments) -> list[StateScale]:
    """Take the mean out of each linear state that lies far from zero."""
    return [
        StateScale(kind="linear", unit=spread, offset=mean) if has_offset and scale.kind == "linear" else scale
        for scale, has_offset, mean, spread in zip(
            scales, moments.has_offset, moments.mean, moments.spread, strict=True
        )
    ]


def input_scales(
    header: Header, inputs: np.ndarray, choices: ScalingChoices, names: list[str], may_add_features: bool = True
) -> list[InputScale]:
    """Choose the scale of each of the leading inputs, which have these `names`."""
    scales, kinds = [], kinds_by_name(choices.inputs, names, "scaling.inputs")
    for index, (name, kind) in enumerate(zip(names, kinds, strict=True)):
        if name in header.choices:
            scales.append(_choice_scale(header.choices[name], may_add_features))
        else:
            scales.append(input_scale(name, inputs[:, index], header.input_bounds.get(name), kind))
    return scales


def joint_region(
    header: Header, scales: list[InputScale], inputs: np.ndarray
) -> tuple[list[Ellipsoid], Constraints | None]:
    """Find the ellipsoids and the linear constraints that hold the training inputs. Inputs from a box need neither."""
    if header.input_bounds or not 2 <= len(scales) <= MAX_DIMENSIONS:
        return [], None
    features, groups = input_features(scales, inputs), run_groups(inputs)
    # One-hot features lie at the corners of a simplex, which no ellipsoid describes.
    ellipsoids = [] if any(scale.one_hot for scale in scales) else choose_ellipsoids(features, groups)
    distances = np.abs(features - np.median(features, axis=0)).sum(axis=1)
    anchor = inputs[np.where(out_of_distribution_rows(ellipsoids, features), np.inf, distances).argmin()]
    return ellipsoids, find_constraints(inputs, groups, anchor)


def kinds_by_name(choice: str | Mapping[str, str], names: list[str], key: str) -> list[str]:
    if isinstance(choice, str):
        return [choice] * len(names)
    if unknown := set(choice) - set(names):
        raise InputError(f"{key} names {listing(unknown)}, which the data does not have. Choose from {listing(names)}.")
    return [choice.get(name, "auto") for name in names]


def choose_time_scale(sample: Trajectories, span: tuple[float, float], choices: ScalingChoices) -> TimeScale:
    """Choose linear or logarithmic time, whichever makes the stored times more even or the states less steep."""
    start, end = span
    step = float(np.nanmedian(sample.times[:, 1] - sample.times[:, 0]))
    # On a geometric grid this delta makes the logarithmic scale log t itself.
    delta = start if step < start <= 100 * step else step

    def scale(kind: TimeKind) -> TimeScale:
        raw = TimeScale(kind=kind, start=start, end=end, delta=delta, centre=0, gain=1)
        low, high = raw.warp(np.array(span))
        centre, width = ((low + high) / 2, 4) if choices.standardise else (low, 1)
        return raw.model_copy(update={"centre": float(centre), "gain": float(width / (high - low))})

    if choices.time != "auto":
        return scale(choices.time)
    linear, log = scale("linear"), scale("log")
    steps = [np.diff(candidate.warp(sample.times)) * candidate.gain for candidate in (linear, log)]
    linear_widest, log_widest = (np.median(np.nanmax(step, axis=1)) for step in steps)
    if log_widest < linear_widest:  # The times themselves are more even in the logarithm.
        return log
    # Otherwise the states decide, by the integral of their squared slope in each scale.
    states = sample.states / np.nanmax(np.abs(sample.states), axis=(0, 1)).clip(1e-300)
    spread = np.nanstd(states, axis=(0, 1))
    change = ((np.diff(states, axis=1) / np.where(spread > 0, spread, 1)) ** 2).sum(axis=2)
    linear_steepness, log_steepness = (np.nansum(change / step) for step in steps)
    return log if log_steepness < 0.5 * linear_steepness else linear


def input_scale(name: str, values: np.ndarray, bounds: tuple[float, float] | None, kind: str) -> InputScale:
    """Map an input or its logarithm to [-1, 1], from its declared `bounds` or else from its training values."""
    low, high = bounds or (float(values.min()), float(values.max()))
    if kind == "log" and low <= 0:
        raise InputError(f"input '{name}' reaches {low:g}, which has no logarithm. Set scaling.inputs=auto.")
    # The logarithm is considered for a declared range, or for values that lie more evenly in it.
    skewed = bounds is not None or np.median(values) < low + 0.4 * (high - low)
    log = kind == "log" or (kind == "auto" and low > 0 and high > 1.5 * low and bool(skewed))
    first, last = np.log([low, high]) if log else (low, high)
    gain = 2 / (last - first) if last > first else 0.0
    if bounds is None:  # The range that a sample came from is a little wider than the sample.
        margin = (last - first) * min(2 / len(values), MAX_MARGIN)
        low, high = (low / np.exp(margin), high * np.exp(margin)) if log else (low - margin, high + margin)
    extra = slack(low if log else max(abs(low), abs(high)), high - low)
    return InputScale(log=log, centre=(first + last) / 2, gain=gain, low=low - extra, high=high + extra)


def _choice_scale(options: Sequence[str | int], may_add_features: bool) -> InputScale:
    """Scale a choice. Its position is a feature only if that has meaning: for two options, or for sorted numbers."""
    last = len(options) - 1
    one_hot = last > 1 and may_add_features
    numbers = [option for option in options if isinstance(option, int)]
    is_ordered = list(options) in (sorted(numbers), sorted(numbers, reverse=True))
    gain = 2 / last if last and (is_ordered or not one_hot) else 0.0
    return InputScale(log=False, centre=last / 2, gain=gain, low=0, high=last, options=last + 1, one_hot=one_hot)


def _state_scales(
    names: list[str], sample: Trajectories, time: TimeScale, choices: ScalingChoices, widest: float
) -> list[StateScale]:
    kinds = kinds_by_name(choices.states, names, "scaling.states")
    ramp = time.ramp(sample.times)
    scales = [_state_scale(name, sample.states[..., i], ramp, kinds[i], widest) for i, name in enumerate(names)]
    if choices.standardise:
        return scales
    unit = float(np.nanmean(np.abs(sample.states)))  # With one unit for all, an invariant makes this a softmax.
    return [StateScale(kind=scale.kind, unit=unit if scale.kind == "log" else scale.unit) for scale in scales]


def state_scale_of_kind(series: np.ndarray, ramp: np.ndarray, knee: float | None) -> StateScale:
    """Scale a state by asinh with its `knee` at this fraction of its largest size, or linearly without a knee."""
    return _state_scale("", series, ramp, "asinh" if knee else "linear", MAX_LOG_RATIO, knee)


def _state_scale(
    name: str, series: np.ndarray, ramp: np.ndarray, kind: str, widest: float, knee: float | None = None
) -> StateScale:
    """Choose the scale of one state from its `series` and the `ramp` at the same times, both of shape (N, T)."""
    used = ~np.isnan(series)
    values = series[used]
    if values.min() == values.max() or np.abs(values).max() < 1e-280:
        unit = abs(float(values[0])) if abs(values[0]) > 1e-280 else 1.0
        return StateScale(kind="linear", unit=unit, mean=values[0] / unit, spread=0)
    from_zero = bool(np.all(series[:, 0] == 0) and np.all(ramp[:, 0] == 0))
    if from_zero:
        used &= ramp > 0
    values = series[used]
    chosen = _state_kind(values, np.where(used, series, np.nan), widest) if kind == "auto" else kind
    if chosen == "log":
        if values.min() < 0 or values.max() <= 0:
            raise InputError(f"state '{name}' reaches {values.min():g}, which has no logarithm. Scale it by asinh.")
        return _log_scale(series, ramp, used & (series > 0), from_zero)
    if chosen == "linear":
        largest = np.abs(values).max()  # This is divided out first, so that the squares do not overflow.
        unit = float(largest * ((values / largest).std() or 1))
        scaled = values / unit
    else:
        unit = knee * float(np.abs(values).max()) if knee else _knee(values)
        scaled = np.arcsinh(values / unit)
    flags = {"from_zero": from_zero, "nonnegative": bool(values.min() >= 0)}
    return StateScale(kind=chosen, unit=unit, mean=scaled.mean(), spread=scaled.std(), **flags)


def _log_scale(series: np.ndarray, ramp: np.ndarray, used: np.ndarray, from_zero: bool) -> StateScale:
    order = _order(series, ramp, used) if from_zero else 0
    logs = np.log(series[used]) - order * np.log(ramp[used].clip(1e-300))
    if np.abs(logs - logs.mean()).max() <= MAX_REDUCED_LOG:
        return StateScale(kind="log", unit=np.exp(logs.mean()), spread=logs.std(), order=order)
    # So many decades would overflow float32, so the network gives a root of the state.
    logs = np.log(series[used])
    power = 2 ** int(np.ceil(np.log2(np.ptp(logs) / MAX_REDUCED_LOG)).clip(0, 4))
    middle = (logs.min() + logs.max()) / 2
    mean, spread = (logs.mean() - middle) / power, logs.std() / power
    return StateScale(kind="log", unit=np.exp(middle), mean=mean, spread=spread, power=power, from_zero=from_zero)


def _knee(values: np.ndarray) -> float:
    """Place the knee below nearly all nonzero values, but above the noise that negative values reveal."""
    sizes = np.abs(values[values != 0])
    noise = min(-30 * values.min(), NOISE * sizes.max())
    return float(max(np.quantile(sizes, 0.05), noise, LOWEST_KNEE * sizes.max()))


def _order(series: np.ndarray, ramp: np.ndarray, used: np.ndarray) -> int:
    """Estimate the power of time with which a state leaves zero, from its second and third values."""
    early = used[:, 1:3].sum(axis=1) == 2
    if not early.any():
        return 1
    elapsed = ramp[early, 1:3] / (1 - ramp[early, 1:3])
    slopes = np.diff(np.log(series[early, 1:3])) / np.diff(np.log(elapsed))
    return int(np.clip(np.median(slopes).round(), 1, 16))


def _state_kind(values: np.ndarray, by_trajectory: np.ndarray, widest: float) -> StateKind:
    """Choose a linear, log or asinh scale. `by_trajectory` holds the same values as (N, T), with NaN in the gaps."""
    low, high = values.min(), values.max()
    highs, lows = np.nanmax(by_trajectory, axis=1), np.nanmin(by_trajectory, axis=1)
    often_small = np.quantile(values, 0.1) < high / LOG_RATIO
    # Below its knee, asinh would hide whole trajectories, or most initial values.
    knee = LOWEST_KNEE * high
    hidden = np.quantile(highs, 0.05) < 1e2 * knee or np.median(by_trajectory[:, 0]) < knee
    fits_a_logarithm = high / widest < low or (hidden and widest == MAX_LOG_RATIO)
    if low > 0 and fits_a_logarithm:
        spans_decades = np.median(np.log(highs) - np.log(lows)) > np.log(LOG_RATIO)
        return "log" if often_small or spans_decades else "linear"
    # Asinh suits a state that is often far below its largest value, and has zeros or a solver's negative noise.
    return "asinh" if low > -NOISE * high and often_small else "linear"

"""Errors in what a user reads off a trajectory: each state's peak, and the time of its front."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from data_gen.base.fronts import Front, crossing
from data_gen.sets.dataset import Header, Trajectories
from lilan.scaling.fronts import is_gas

TRACE = 1e-6  # of a state's largest size in the split, or as a mass fraction: a lower peak does not count
Predict = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Features:
    peaks: np.ndarray  # relative errors (trajectory, state); NaN where the peak does not count
    fronts: np.ndarray  # relative errors (trajectory,) of the time of the front; NaN where there is none
    front: Front
    true_fronts: np.ndarray
    direct_fronts: np.ndarray | None = None  # as `front_time` gives them

    def metrics(self, split: str) -> dict[str, float]:
        worst = np.nan_to_num(self.peaks).max(axis=1)
        values = {"peak_error": worst.mean(), "peak_error_max": worst.max()}
        has_front = ~np.isnan(self.fronts)
        fronts = self.fronts[has_front]
        if len(fronts):
            values |= {"front_time_error": fronts.mean(), "front_time_error_max": fronts.max()}
        if len(fronts) and self.direct_fronts is not None:
            errors = np.abs(self.direct_fronts[has_front] / self.true_fronts[has_front] - 1).clip(max=1)
            values |= {"direct_front_error": errors.mean(), "direct_front_error_max": errors.max()}
        return {f"{split}/{name}": float(value) for name, value in values.items()}

    @property
    def by_state(self) -> np.ndarray:
        counts = (~np.isnan(self.peaks)).sum(axis=0)
        return np.where(counts > 0, np.nansum(self.peaks, axis=0) / counts.clip(1), np.nan)


def feature_errors(
    predict: Predict,
    own_times: Callable[[np.ndarray], np.ndarray] | None,
    block: Trajectories,
    header: Header,
    front: Front,
) -> Features:
    """Where the stored times resolve a front, a prediction is also looked at where its own front lies."""
    sizes = np.nanmax(np.abs(block.states), axis=(0, 1))
    of_gas = is_gas(header.state_names, header.units)
    is_mechanism = of_gas and header.origin.get("solver") in ("cvode", "rosenbrock")
    least = np.full(len(sizes), TRACE) if is_mechanism else TRACE * sizes
    resolved = header.origin.get("own_times", False)
    peaks, fronts, true_fronts = [], [], []
    for inputs, present, times, truth in zip(block.inputs, block.present, block.times, block.states, strict=True):
        times, truth = times[present], truth[present]
        along_arc = own_times(inputs).clip(times[0], times[-1]) if own_times and resolved else times
        looks = np.union1d(times, along_arc)
        predicted = predict(inputs[None], looks[None])[0]
        true_peaks = np.abs(truth).max(axis=0)
        errors = np.abs(np.abs(predicted).max(axis=0) - true_peaks) / true_peaks.clip(1e-300)
        peaks.append(np.where((true_peaks > least) & (np.ptp(truth, axis=0) > 0), errors, np.nan))
        true = front.time(times, truth)
        if front.kind == "level":
            found = crossing(looks, front.series(np.vstack([truth[:1], predicted]))[1:], front.level(truth))
        else:  # two times that nearly coincide would give a slope that is all rounding
            is_apart = np.isin(looks, along_arc)
            found = front.time(looks[is_apart], predicted[is_apart])
        true_fronts.append(true)
        fronts.append(min(abs(found / true - 1), 1.0) if 0 < true < np.inf else np.nan)
    return Features(np.array(peaks), np.array(fronts), front, np.array(true_fronts))

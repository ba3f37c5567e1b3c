"""Errors in what a user reads off a trajectory: each state's peak, and the time of its front."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from data_gen.sets.dataset import Header, Trajectories

IGNITION = 400.0  # K gained
TRACE = 1e-6  # of a state's largest size in the split, or as a mass fraction: a lower peak does not count
Predict = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Features:
    peaks: np.ndarray  # relative errors (trajectory, state); NaN where the peak does not count
    fronts: np.ndarray  # relative errors (trajectory,) of the time of the front; NaN where there is none
    front_state: str

    def metrics(self, split: str) -> dict[str, float]:
        worst = np.nan_to_num(self.peaks).max(axis=1)
        values = {"peak_error": worst.mean(), "peak_error_max": worst.max()}
        if len(fronts := self.fronts[~np.isnan(self.fronts)]):
            values |= {"front_time_error": fronts.mean(), "front_time_error_max": fronts.max()}
        return {f"{split}/{name}": float(value) for name, value in values.items()}

    @property
    def by_state(self) -> np.ndarray:
        counts = (~np.isnan(self.peaks)).sum(axis=0)
        return np.where(counts > 0, np.nansum(self.peaks, axis=0) / counts.clip(1), np.nan)


def feature_errors(
    predict: Predict, own_times: Callable[[np.ndarray], np.ndarray] | None, block: Trajectories, header: Header
) -> Features:
    """Where the stored times resolve a front, a prediction is also looked at where its own front lies."""
    is_gas = header.state_names[0] == "T" and header.units.get("T") == "K"
    sizes = np.nanmax(np.abs(block.states), axis=(0, 1))
    least = np.full(len(sizes), TRACE) if header.origin.get("solver") == "cvode" else TRACE * sizes
    heats = is_gas and bool(np.any(np.nanmax(block.states[..., 0], axis=1) > block.states[:, 0, 0] + IGNITION))
    leader = 0 if heats else _leading_state(block, sizes)
    resolved = header.origin.get("own_times", False)
    peaks, fronts = [], []
    for inputs, present, times, truth in zip(block.inputs, block.present, block.times, block.states, strict=True):
        times, truth = times[present], truth[present]
        looks = np.union1d(times, own_times(inputs).clip(times[0], times[-1])) if own_times and resolved else times
        predicted = predict(inputs[None], looks[None])[0]
        true_peaks = np.abs(truth).max(axis=0)
        errors = np.abs(np.abs(predicted).max(axis=0) - true_peaks) / true_peaks.clip(1e-300)
        peaks.append(np.where((true_peaks > least) & (np.ptp(truth, axis=0) > 0), errors, np.nan))
        series = truth[:, leader] - truth[0, leader]
        level = IGNITION if heats else series[np.abs(series).argmax()] / 2
        true, found = crossing(times, series, level), crossing(looks, predicted[:, leader] - truth[0, leader], level)
        fronts.append(min(abs(found / true - 1), 1.0) if 0 < true < np.inf else np.nan)
    return Features(np.array(peaks), np.array(fronts), header.state_names[leader])


def _leading_state(block: Trajectories, sizes: np.ndarray) -> int:
    """The state that ends furthest from where it starts, beside its size."""
    last = block.states[np.arange(len(block)), block.present.sum(axis=1) - 1]
    return int((np.median(np.abs(last - block.states[:, 0]), axis=0) / sizes.clip(1e-300)).argmax())


def crossing(times: np.ndarray, series: np.ndarray, level: float) -> float:
    """The time since the start at which a series first passes a level on either side of zero."""
    passed = np.flatnonzero(series * np.sign(level) > abs(level))
    if len(passed) == 0 or passed[0] == 0:
        return np.inf
    before, after = passed[0] - 1, passed[0]
    share = (level - series[before]) / (series[after] - series[before])
    return float(times[before] + share * (times[after] - times[before]) - times[0])

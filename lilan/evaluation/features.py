"""Errors in what a user reads off a trajectory: each state's peak, and the time of its front."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from data_gen.base.fronts import Front, crossing
from data_gen.sets.dataset import Header, Trajectories
from lilan.evaluation.metrics import Predict, mean_and_max
from lilan.scaling.fronts import is_gas

# A peak is scored only above this fraction of its state's largest size, or this mass fraction. Less is a trace amount.
TRACE = 1e-6


@dataclass(frozen=True)
class Features:
    """The metrics of the peaks and the front, and the mean relative error of each state's peak."""

    metrics: dict[str, float]
    by_state: np.ndarray
    front: Front


def feature_errors(
    predict: Predict,
    own_times: Callable | None,
    block: Trajectories,
    header: Header,
    front: Front,
    direct: np.ndarray | None,
) -> Features:
    """Score each trajectory's peaks and the time of its front.

    If the stored times resolve the true front, the prediction is also evaluated at its `own_times`, which resolve
    the predicted one. `direct` holds the times that `front_time` gives, if the network learns them.
    """
    sizes = np.nanmax(np.abs(block.states), axis=(0, 1))
    of_gas = is_gas(header.state_names, header.units)
    is_mechanism = of_gas and header.origin.get("solver") in ("cvode", "rosenbrock")
    least = np.full(len(sizes), TRACE) if is_mechanism else TRACE * sizes
    resolved = header.origin.get("own_times", False)
    peaks, fronts = [], []
    for inputs, present, times, truth in zip(block.inputs, block.present, block.times, block.states, strict=True):
        times, truth = times[present], truth[present]
        along_arc = own_times(inputs).clip(times[0], times[-1]) if own_times and resolved else times
        all_times = np.union1d(times, along_arc)
        predicted = predict(inputs[None], all_times[None])[0]
        true_peaks = np.abs(truth).max(axis=0)
        errors = np.abs(np.abs(predicted).max(axis=0) - true_peaks) / true_peaks.clip(1e-300)
        peaks.append(np.where((true_peaks > least) & (np.ptp(truth, axis=0) > 0), errors, np.nan))
        if front.kind == "level":
            found = crossing(all_times, front.series(np.vstack([truth[:1], predicted]))[1:], front.level(truth))
        else:  # Two times that nearly coincide would give a slope that is all rounding.
            is_apart = np.isin(all_times, along_arc)
            found = front.time(all_times[is_apart], predicted[is_apart])
        fronts.append((front.time(times, truth), found))

    true, found = np.transpose(fronts)
    has_front, counts = (true > 0) & (true < np.inf) & ~np.isnan(found), (~np.isnan(peaks)).sum(axis=0)
    metrics = mean_and_max("peak_error", np.nan_to_num(peaks).max(axis=1))
    for name, times in (("front_time_error", found), ("direct_front_error", direct)):
        if times is not None:
            metrics |= mean_and_max(name, np.abs(times[has_front] / true[has_front] - 1).clip(max=1))
    return Features(metrics, np.where(counts > 0, np.nansum(peaks, axis=0) / counts.clip(1), np.nan), front)

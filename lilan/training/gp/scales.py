"""Choose each state's scale by cross-validation. With few runs, a logarithm wastes them on trace amounts."""

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from data_gen.sets.dataset import Trajectories
from lilan.nets.scaling import StateScaler
from lilan.scaling.choose import ScalingChoices, state_scale_of_kind
from lilan.scaling.error_measure import FLOOR
from lilan.scaling.spec import Scaling, StateScale
from lilan.scaling.state_measures import absolute_spreads
from lilan.training.gp.kernels import MAX_KERNEL_RUNS, Posterior, choose_kernel
from lilan.training.gp.targets import on_grid, thinned_grid

# An asinh scale may bend at these fractions of a state's largest size, from nearly log to nearly linear.
KNEES = (1e-3, 1e-2, 1e-1)
TIMES = 33  # The scales are compared on this many times, which is enough to rank them quickly.
SPLINE_RUNS, SPLINE_TIMES = 16, 512  # Interpolation in time is tried on this much, since it hardly varies among runs.
HALVED_GAPS = 0.25  # Gaps of half the length leave about this fraction of the error, where a state is not smooth.
# A state that no scale predicts to within this fraction of its spread is mostly noise. Its scale is then chosen by the
# root mean square error, since absolute and relative errors would favour a scale that learns the median, not the mean.
NOISY = 0.4
TRACED = 0.3  # Trace amounts count as predictable if nine in ten of their logarithms are off by less than this.
# Another scale replaces the usual one only below this fraction of its error, so that noise does not decide.
BETTER = 0.9


def free_states(scaling: Scaling, choices: ScalingChoices, names: list[str]) -> np.ndarray:
    """Return which states vary, have no offset, and have a scale that nobody has chosen."""
    if scaling.field or not choices.standardise or choices.states in ("linear", "log", "asinh"):
        return np.zeros(len(names), bool)
    chosen = choices.states if isinstance(choices.states, dict) else {}
    pairs = zip(names, scaling.states, strict=True)
    return np.array([scale.spread > 0 and not scale.offset and name not in chosen for name, scale in pairs])


def with_best_scales(
    scaling: Scaling, runs: Trajectories, features: Tensor, times: np.ndarray, is_free: np.ndarray
) -> Scaling:
    """Give each free state the scale in which a Gaussian process has the least error, at and between the times."""
    if not is_free.any():
        return scaling
    offered = [scaling.states, *(_offers(scaling, runs, is_free, knee) for knee in (*KNEES, None))]
    candidates = [scaling.model_copy(update={"states": states, "invariants": []}) for states in offered]
    runs, features, grid = runs[:MAX_KERNEL_RUNS], features[:MAX_KERNEL_RUNS], thinned_grid(times, TIMES)
    targets = [on_grid(candidate, runs, grid) for candidate in candidates]
    # The curved scales share a kernel, to save time. The linear one has its own, which can find a linear dependence.
    kernels = [choose_kernel(features, _centred(targets[2]))] * (len(targets) - 1)
    kernels.append(choose_kernel(features, _centred(targets[-1])))
    truth = _states(candidates[-1], targets[-1], grid)
    sizes, spreads = truth.abs().amax(dim=(0, 1)), truth.std(dim=(0, 1))
    is_absolute = torch.from_numpy(absolute_spreads(scaling) > 0)
    denominators = torch.where(is_absolute, spreads, truth.abs() + FLOOR * sizes)

    errors, rms_errors = [], []
    for candidate, target, kernel in zip(candidates, targets, kernels, strict=True):
        predicted = Posterior(kernel, features, _centred(target)).held_out().view_as(target) + target.mean(dim=0)
        errors_of_runs = (_states(candidate, predicted, grid) - truth).abs()
        rms_errors.append((errors_of_runs / spreads).square().mean(dim=(0, 1)).sqrt().nan_to_num(torch.inf))
        relative = errors_of_runs / denominators
        at_times = (errors_of_runs / spreads + relative.clamp_max(1)).mean(dim=(0, 1))
        errors.append((at_times + _error_between_times(candidate, runs, times) / spreads).nan_to_num(torch.inf))
    is_traced = _are_traced(scaling, features, targets[0], truth.abs() < KNEES[0] * sizes)
    errors[0] = torch.where(is_traced, 0, BETTER * errors[0])
    least, by_rms = torch.stack(rms_errors).min(dim=0)
    best = torch.where((least > NOISY) & ~is_traced, by_rms, torch.stack(errors).argmin(dim=0)).tolist()
    return scaling.model_copy(update={"states": [offered[choice][index] for index, choice in enumerate(best)]})


def _error_between_times(scaling: Scaling, runs: Trajectories, times: np.ndarray) -> Tensor:
    """Estimate each state's mean error between the times, from a spline through every second one.

    A scale that bends sharply where a state leaves zero can be exact at the times, and far off between the first few.
    """
    grid = thinned_grid(times, SPLINE_TIMES)
    grid = grid[: (len(grid) - 1) | 1]  # With an odd number, every second time includes the last.
    scaled, outputs = scaling.time.scaled(grid), on_grid(scaling, runs[:SPLINE_RUNS], grid)
    if len(grid) < 3:
        return outputs.new_zeros(outputs.shape[2])
    splined = torch.from_numpy(CubicSpline(scaled[::2], outputs[:, ::2].numpy(), axis=1)(scaled))
    return HALVED_GAPS * (_states(scaling, splined, grid) - _states(scaling, outputs, grid)).abs().mean(dim=(0, 1))


def _are_traced(scaling: Scaling, features: Tensor, targets: Tensor, is_trace: Tensor) -> Tensor:
    """Return which log states are mostly trace amounts that can be predicted, and that a knee would hide."""
    is_log = torch.tensor([scale.kind == "log" for scale in scaling.states])
    are_traced = is_log & (is_trace.double().mean(dim=(0, 1)) > 0.5)
    if are_traced.any():
        values = _centred(targets[:, :, are_traced])
        errors_of_runs = Posterior(choose_kernel(features, values), features, values).held_out() - values
        to_logs = torch.tensor([scale.spread * scale.power for scale in scaling.states])[are_traced]
        log_errors = errors_of_runs.view(-1, len(to_logs)).abs() * to_logs
        are_traced[are_traced.clone()] = log_errors.quantile(0.9, dim=0) < TRACED
    return are_traced


def _offers(scaling: Scaling, runs: Trajectories, is_free: np.ndarray, knee: float | None) -> list[StateScale]:
    """Return the scales that the free states may take instead: asinh about `knee`, or linear without one."""
    ramp, scales = scaling.time.ramp(runs.times), list(scaling.states)
    for index in np.flatnonzero(is_free):
        scales[index] = state_scale_of_kind(runs.states[:, :, index], ramp, knee)
    return scales


def _centred(targets: Tensor) -> Tensor:
    return (targets - targets.mean(dim=0)).flatten(1)


def _states(scaling: Scaling, outputs: Tensor, grid: np.ndarray) -> Tensor:
    scaler = StateScaler(scaling, torch.float64).eval()
    ramp = torch.tensor(scaling.time.ramp(grid)).expand(len(outputs), -1)
    return scaler.physical(scaler(outputs, ramp))

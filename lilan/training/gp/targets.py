"""Convert trajectories to the scaled outputs that a model should give, on one grid of times."""

import numpy as np
import torch
from scipy.interpolate import Akima1DInterpolator
from torch import Tensor

from data_gen.sets.dataset import Trajectories
from lilan.nets.scaling import StateScaler
from lilan.nets.symmetry import FieldFrames
from lilan.scaling.spec import Scaling


def outputs_for(scaling: Scaling, block: Trajectories) -> np.ndarray:
    """Return the scaled outputs (N, T, n_x). Where a logarithm meets a zero, the next time stands in."""
    scaler = StateScaler(scaling, torch.float64)
    reduced = scaler.reduce(torch.tensor(block.states))
    is_log = torch.tensor([scale.kind == "log" for scale in scaling.states])
    is_void = is_log & (reduced <= 0)
    if scaler.has_ramp:
        reduced = reduced / torch.tensor(scaling.time.ramp(block.times))[:, :, None] ** scaler.order
    outputs = torch.where(scaler.spread != 0, (scaler.flatten(reduced) - scaler.mean) / scaler.spread, 0)
    if is_void.any():
        lowest = torch.where(is_void | outputs.isnan(), torch.inf, outputs).amin(dim=(0, 1)).nan_to_num(posinf=0)
        outputs[:, 1:] = torch.where(is_void[:, 1:], lowest, outputs[:, 1:])
        outputs[:, 0] = torch.where(is_void[:, 0], outputs[:, 1], outputs[:, 0])
    return outputs.numpy()


def on_grid(scaling: Scaling, block: Trajectories, grid: np.ndarray) -> Tensor:
    """Return the scaled outputs (N, G, n_outputs) at the times of `grid`."""
    outputs = resampled(outputs_for(scaling, block), scaling, block, grid)
    if scaling.field is None or scaling.field.shift == "none":
        return outputs
    frames = FieldFrames(scaling.field, torch.float64)  # In these, the outputs are a field's Fourier modes.
    _, angles = frames(frames.coefficients(torch.tensor(block.inputs)), False)
    return torch.stack([frames.disassemble(fields, angles) for fields in outputs.unbind(dim=1)], dim=1)


def resampled(outputs: np.ndarray, scaling: Scaling, block: Trajectories, grid: np.ndarray) -> Tensor:
    """Interpolate outputs from the block's own times to the grid. Past its end, a run goes on in a straight line."""
    wanted = scaling.time.scaled(grid)
    found = np.empty((len(block), len(grid), outputs.shape[2]))
    for row, present in enumerate(block.present):
        times, values = block.times[row, present], outputs[row, present]
        if np.isin(grid, times).all():
            found[row] = values[np.searchsorted(times, grid)]
            continue
        scaled = scaling.time.scaled(times)
        found[row] = Akima1DInterpolator(scaled, values, method="makima")(wanted.clip(scaled[0], scaled[-1]))
        last_gap = scaled[-1] - scaled[-2]
        found[row] += np.outer((wanted - scaled[-1]).clip(0, last_gap) / last_gap, values[-1] - values[-2])
    return torch.from_numpy(found)


def thinned_grid(times: np.ndarray, most: int) -> np.ndarray:
    """Return at most `most` of the times, with the first two and the last among them."""
    if len(times) <= most:
        return times
    return times[np.union1d(np.linspace(1, len(times) - 1, most - 1).round().astype(int), 0)]

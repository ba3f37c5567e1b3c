"""Weigh a polynomial's scaled outputs by their effect on the states, and choose its interpolation in time."""

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from torch import Tensor

from lilan.nets.model import bare_model
from lilan.scaling.error_measure import FLOOR
from lilan.scaling.spec import Scaling
from lilan.training.polynomial.expansion import OnGrid

# A state's own error counts this much beside that of the norm, so that the polynomial also follows small states.
OWN_WEIGHT = 0.05
PROBED_RUNS = 64  # The weights and the spline are chosen on this many runs, which is enough for a root mean square.
SPLINE_DEGREES = (1, 3, 5, 7, 9)  # Odd degrees put their knots at the times, and higher ones would amplify rounding.
MIN_GAIN = 0.8  # A higher degree must lower the error to this fraction, since it also rings further from a kink.
# Models are judged between the stored times at this fraction of each gap, where no halving of it puts a spline's time.
UNSEEN_FRACTION = 1 / 3


def states_of(scaling: Scaling, inputs: np.ndarray, grid: np.ndarray, outputs: OnGrid) -> Tensor:
    """Convert scaled outputs at the times of `grid` to physical states, as any model with this scaling does."""
    model = bare_model(scaling)
    scaled = model.scale(torch.tensor(inputs), torch.tensor(grid).expand(len(inputs), -1))
    return model.physical(model.frames.assemble(outputs[:, None], scaled.angles) if model.frames else outputs, scaled)


def output_weights(scaling: Scaling, inputs: np.ndarray, grid: np.ndarray, targets: OnGrid) -> Tensor:
    """Return the relative error of the states that an error of one in each output (grid, output) causes.

    These are the norms of a Jacobian's columns, which Hutchinson's estimator gives from products with random signs.
    """
    outputs = targets[:PROBED_RUNS].clone().requires_grad_()
    with torch.enable_grad():
        states = states_of(scaling, inputs[:PROBED_RUNS], grid, outputs)
    sizes = states.detach().abs().amax(dim=(0, 1)).clamp_min(1e-280)
    typical = (states.detach() / sizes).square().mean(dim=0).sqrt()
    norms = (typical * (sizes / sizes.max())).norm(dim=1, keepdim=True)
    per_state = 1 / sizes.max() / norms.clamp_min(FLOOR * norms.max()).clamp_min(1e-20)
    if not scaling.field:
        spreads = (states.detach() / sizes).std(dim=(0, 1))
        per_state = per_state + OWN_WEIGHT * (1 / (typical + FLOOR) + torch.where(spreads > 0, 1 / spreads, 0)) / sizes
    signs = 2 * torch.randint(2, states.shape, generator=torch.Generator()) - 1
    weights = torch.autograd.grad(states, outputs, signs * per_state)[0].square().mean(dim=0).sqrt()
    return weights.clamp_min(1e-4 * weights.max()).clamp_min(1e-100)


def best_spline(scaled_times: np.ndarray, outputs: OnGrid, weights: Tensor) -> tuple[int, np.ndarray]:
    """Return the degree that best predicts every second time from the others, and its weighted rms error at each."""
    known, values = scaled_times[::2], outputs[:PROBED_RUNS].numpy()
    between, best = slice(1, 2 * len(known) - 1, 2), (1, np.full(max(1, len(known) - 1), np.inf))
    for degree in (one for one in SPLINE_DEGREES if one < len(known)):
        misses = make_interp_spline(known, values[:, ::2], degree, axis=1)(scaled_times[between]) - values[:, between]
        errors = np.sqrt(np.mean((misses * weights[between].numpy()) ** 2, axis=(0, 2)))
        if errors.mean() < MIN_GAIN * best[1].mean():
            best = (degree, errors)
    return best


def with_times_between(scaling: Scaling, grid: np.ndarray, fraction: float = 0.5) -> np.ndarray:
    """Return the grid with a further time at this fraction of each gap, in scaled time."""
    scaled = scaling.time.scaled(grid)
    return np.insert(grid, np.arange(1, len(grid)), scaling.time.unscaled(scaled[:-1] + fraction * np.diff(scaled)))

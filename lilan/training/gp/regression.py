"""Fit the Gaussian process of nets/gaussian_process.py to trajectories."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from scipy.interpolate import CubicSpline
from torch import Tensor

from data_gen.base.errors import InputError
from data_gen.sets.dataset import Trajectories
from lilan.nets.architecture import GAUSSIAN_PROCESS, Architecture, GaussianProcessSizes
from lilan.nets.model import Model, features_of
from lilan.scaling.spec import Scaling
from lilan.training.gp.denoising import OnGrid, denoised_fit, denoised_prediction, gains_by_denoising
from lilan.training.gp.kernels import Kernel, Posterior, choose_kernel
from lilan.training.gp.targets import on_grid, thinned_grid

# The fit is cubic in the runs, and its spline quadratic in the times. The last limit is on runs by times by states, and
# keeps the targets within 320 MB.
MAX_RUNS, MAX_TIMES, MAX_VALUES = 2048, 512, 40_000_000
MAX_BANDS = 8  # Up to this many outputs get a kernel each. More share one, since each costs a fit.
NEGLIGIBLE = 1e-2  # Components are dropped if together they are below this fraction of the leave-one-out error.


def max_runs(n_times: int, n_states: int, most: int) -> int:
    return int(np.clip(MAX_VALUES // (min(n_times, MAX_TIMES) * n_states), 8, most))


def fitting_grid(times: np.ndarray, n_runs: int, n_outputs: int) -> np.ndarray:
    """Return as many of the times as fit in memory for these runs."""
    return thinned_grid(times, int(np.clip(MAX_VALUES // (n_runs * n_outputs), 16, MAX_TIMES)))


def covers_the_span(runs: Trajectories, times: np.ndarray, must: bool) -> bool:
    """Return whether every run covers all of the `times`, as one grid for all needs. With `must`, raise if not."""
    slack = 1e-3 * np.diff(times)
    latest_start, earliest_end = runs.times[:, 0].max(), runs.filled_times[:, -1].min()
    covers = bool(latest_start <= times[0] + slack[0] and earliest_end >= times[-1] - slack[-1])
    if must and not covers:
        raise InputError(
            "a Gaussian process, or another model without gradient steps, needs trajectories that all cover the same "
            "times, or end in trailing NaN. Choose another method."
        )
    return covers


class GaussianProcess:
    """Kernels that are fitted to some runs, and that interpolate those or any other values at the same inputs."""

    def __init__(
        self, scaling: Scaling, runs: Trajectories, times: np.ndarray, weights: Tensor, outputs: Sequence[slice]
    ) -> None:
        """Choose the kernels. `weights` make the states' errors comparable, and `outputs` groups the states."""
        self.scaling, self.weights, self.grid = scaling, weights, fitting_grid(times, len(runs), scaling.n_outputs)
        self.features, self.targets = features_of(scaling, runs.inputs), on_grid(scaling, runs, self.grid)
        self.runs = runs
        self._cross_validated: dict[bytes, Tensor] = {}
        self.kernel = choose_kernel(self.features, self._centred(self.targets, slice(None)))
        self.bands = [(slice(None), self.kernel)]
        if 1 < len(outputs) <= MAX_BANDS:
            self.bands = [
                (own, choose_kernel(self.features, self._centred(self.targets, own), self.kernel)) for own in outputs
            ]

    @cached_property
    def model(self) -> Model:
        """The model of the runs themselves, which is denoised in those bands that gain by it."""
        return self.through(self.targets, self._noisy_bands)

    @cached_property
    def _noisy_bands(self) -> list[slice]:
        return [
            band
            for band, kernel in self.bands
            if gains_by_denoising(kernel, self.features, self.targets[:, :, band] * self.weights[band])
        ]

    def through(self, values: OnGrid, noisy_bands: Sequence[slice] = ()) -> Model:
        """Return the model that interpolates these `values` at the runs' inputs, or in the noisy bands smooths them."""
        mean = values.mean(dim=0)
        loads, bases = [], [mean[None]]
        for band, kernel in self.bands:
            if band in noisy_bands:
                coefficients, curves = denoised_fit(kernel, self.features, values[:, :, band] * self.weights[band])
                mean[:, band], directions = curves[0] / self.weights[band], curves[1:].flatten(1)
            else:
                coefficients, directions = _on_components(kernel, self.features, self._centred(values, band))
            loads.append(coefficients)
            bases.append(mean.new_zeros(len(directions), *mean.shape))
            bases[-1][:, :, band] = directions.unflatten(1, (len(mean), -1)) / self.weights[band]

        kernels, scaling = [kernel for _, kernel in self.bands], self.scaling
        counts, kinds = [own.shape[1] for own in loads], [kernel.kind for kernel in kernels]
        sizes = GaussianProcessSizes(runs=len(values), times=len(mean), bands=counts, correlations=kinds)
        architecture = Architecture(
            method=GAUSSIAN_PROCESS,
            gp=sizes,
            n_features=scaling.n_features,
            n_outputs=scaling.n_outputs,
            width=1,
            latent=1,
        )
        model, knots = Model(architecture, scaling, torch.float64), scaling.time.scaled(self.grid)
        fitted = {
            "runs": self.features,
            "gains": torch.stack([kernel.gains for kernel in kernels]),
            "trends": torch.tensor([kernel.trend for kernel in kernels], dtype=torch.float64),
            "loads": torch.cat(loads, dim=1),
            "basis": torch.cat(bases),
            "grid": torch.from_numpy(knots),
            "spline": torch.from_numpy(CubicSpline(knots, np.eye(len(knots))).c.copy()),
        }
        model.network.load_state_dict(fitted)
        return model.eval()

    def from_the_others(self, values: OnGrid, is_left_out: np.ndarray) -> OnGrid:
        """Interpolate the values of the left-out runs from those of the others. The kernels stay as they are."""
        known, predicted = values[~is_left_out], values[is_left_out].clone()
        for band, kernel in self.bands:
            mean = known[:, :, band].mean(dim=0)
            kriging_weights = kernel.kriging_weights(self.features[is_left_out], self.features[~is_left_out])
            predicted[:, :, band] = mean + torch.tensordot(kriging_weights, known[:, :, band] - mean, dims=1)
        return predicted

    def cross_validated(self, folds: np.ndarray) -> OnGrid:
        """Return each run as it is predicted from the runs of the other folds."""
        if (key := folds.tobytes()) not in self._cross_validated:
            self._cross_validated[key] = predicted = torch.empty_like(self.targets)
            for fold in np.unique(folds):
                predicted[folds == fold] = self.from_the_others(self.targets, folds == fold)
        return self._cross_validated[key]

    def model_cross_validated(self, folds: np.ndarray) -> OnGrid:
        """Cross-validate `model`, which differs from plain interpolation in the noisy bands."""
        if (key := b"model" + folds.tobytes()) not in self._cross_validated:
            self._cross_validated[key] = predicted = self.cross_validated(folds).clone()
            for band, kernel in (pair for pair in self.bands if pair[0] in self._noisy_bands):
                values = self.targets[:, :, band] * self.weights[band]
                for is_new in (torch.from_numpy(folds == fold) for fold in np.unique(folds)):
                    found = denoised_prediction(kernel, self.features[is_new], self.features[~is_new], values[~is_new])
                    predicted[is_new, :, band] = found / self.weights[band]
        return self._cross_validated[key]

    def at(self, values: OnGrid, times: Float[Tensor, "run time"]) -> Float[Tensor, "run time output"]:
        """Interpolate values on the grid to each run's `times`, by the cubic spline."""
        network: Any = self.model.network
        return network.spline_weights(self.model.time(times)[0]) @ values

    def _centred(self, values: OnGrid, band: slice) -> Tensor:
        own = values[:, :, band]
        return (own - own.mean(dim=0)).mul_(self.weights[band]).flatten(1)


def _on_components(kernel: Kernel, features: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the kernel's coefficients for the principal components that matter, and their directions."""
    orthonormal, triangle = torch.linalg.qr(values.T)  # For long rows, this is quicker than an SVD and as exact.
    turn, singular, _ = torch.linalg.svd(triangle, full_matrices=False)
    scores = triangle.T @ turn
    errors = Posterior(kernel, features, scores).held_out() - scores
    residuals = singular.square().flip(0).cumsum(0).flip(0)  # Each sums the components from that one on.
    count = max(1, int((residuals > NEGLIGIBLE**2 * errors.square().sum()).sum()))
    return Posterior(kernel, features, scores[:, :count]).coefficients, (orthonormal @ turn[:, :count]).T

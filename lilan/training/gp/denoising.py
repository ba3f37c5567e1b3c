"""Gaussian process regression of trajectories whose noise is independent between the times.

Such noise adds the same variance to every principal component, while the signal falls steeply from one component to the
next. One nugget for all would blur the first components, and follow the noise in the last. So each component gets its
own nugget, those without a signal are dropped, and the mean and the other components are smoothed in time.
"""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from lilan.training.gp.kernels import MAX_KERNEL_RUNS, Kernel

NUGGET_FACTORS = torch.logspace(-3, 7, 21, dtype=torch.float64)  # A component's nugget is the kernel's times one.
# A component is kept only if the kernel raises its log likelihood by this much over that of white noise. Its nugget is
# one more parameter, by which pure noise rarely gains more.
MIN_EVIDENCE = 3.0
SMOOTHING_STRENGTHS = torch.logspace(-3, 6, 19, dtype=torch.float64)  # These span no smoothing to a fitted parabola.
# The penalty on roughness grows as one of these powers of a time's number, since a transient is often fast only early.
SMOOTHING_POWERS = (0, 2, 4)
DIFFERENCES = 3  # The penalty is on differences of this order, so that it leaves a parabola as it is.
# Denoising is tried if the kernel's nugget is above the first number, and is used if it lowers the cross-validated
# squared error to the second fraction. Runs without noise thus keep a model that passes through them.
MIN_NUGGET, MIN_GAIN, FOLDS = 1e-5, 0.98, 4
OnGrid = Float[Tensor, "run grid output"]


def gains_by_denoising(kernel: Kernel, features: Tensor, values: OnGrid) -> bool:
    """Return whether the denoised fit predicts held-out runs better than the usual posterior mean does."""
    if kernel.noise < MIN_NUGGET or len(values) < 2 * FOLDS:
        return False
    features, values = features[:MAX_KERNEL_RUNS], values[:MAX_KERNEL_RUNS]
    usual = denoised = 0.0
    for fold in np.array_split(np.arange(len(values)), FOLDS):
        others = np.delete(np.arange(len(values)), fold)
        mean, weights = values[others].mean(dim=0), kernel.kriging_weights(features[fold], features[others])
        usual += float((mean + torch.tensordot(weights, values[others] - mean, dims=1) - values[fold]).square().sum())
        predicted = denoised_prediction(kernel, features[fold], features[others], values[others])
        denoised += float((predicted - values[fold]).square().sum())
    return denoised < MIN_GAIN * usual


def denoised_prediction(kernel: Kernel, new: Tensor, known: Tensor, values: OnGrid) -> OnGrid:
    """Predict the trajectories at the `new` features from the `values` at the `known` ones."""
    coefficients, basis = denoised_fit(kernel, known, values)
    return basis[0] + torch.tensordot(kernel.between(new, known) @ coefficients, basis[1:], dims=1)


def denoised_fit(
    kernel: Kernel, features: Tensor, values: OnGrid
) -> tuple[Float[Tensor, "run component"], Float[Tensor, "curve grid output"]]:
    """Return the kernel's coefficients for each component that holds a signal, and the mean and those components."""
    mean = values.mean(dim=0)
    left, singular, directions = torch.linalg.svd((values - mean).flatten(1), full_matrices=False)
    coefficients, is_kept = _with_own_nuggets(kernel, features, left * singular)
    directions = directions.unflatten(1, mean.shape)
    variances = torch.tensordot(singular[~is_kept] ** 2, directions[~is_kept] ** 2, dims=1) / len(values)
    # The mean and the components are regressions on the runs, so their noise is the runs' over these sums of squares.
    information = torch.cat([singular.new_tensor([len(values)]), singular[is_kept] ** 2]).clamp_min(1e-300)
    basis = torch.cat([mean[None], directions[is_kept]])
    return coefficients[:, is_kept], _smoothed(basis, variances / information[:, None, None])


def _with_own_nuggets(kernel: Kernel, features: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    """Return each component's coefficients at its most likely nugget, and whether it holds a signal."""
    spectrum, modes = torch.linalg.eigh(kernel.between(features, features))
    projections, variances = modes.T @ scores, spectrum.clamp_min(0) + kernel.noise * NUGGET_FACTORS[:, None]

    def costs(variances: Tensor) -> Tensor:
        """Return the negative log likelihood (nugget, component), at each component's best amplitude."""
        misfits = ((1 / variances) @ projections.square()).clamp_min(1e-300)
        return (len(scores) * misfits.log() + variances.log().sum(dim=1, keepdim=True)) / 2

    least, best = costs(variances).min(dim=0)
    has_signal = costs(torch.ones_like(variances[:1]))[0] - least > MIN_EVIDENCE
    has_signal[0] = True  # A model needs one component.
    return modes @ (projections / variances[best].T), has_signal


def _smoothed(curves: Float[Tensor, "curve grid output"], variances: Float[Tensor, "curve grid output"]) -> Tensor:
    """Apply to each curve the Whittaker smoother with the least unbiased risk estimate, given the noise's variances."""
    count = curves.shape[1]
    if count <= DIFFERENCES:
        return curves
    differences = torch.eye(count, dtype=curves.dtype).diff(n=DIFFERENCES, dim=0)
    places = torch.arange(1, len(differences) + 1, dtype=curves.dtype) / len(differences)
    best, least = curves, 2 * variances.sum(dim=1, keepdim=True)
    for power in SMOOTHING_POWERS:
        roughness, modes = torch.linalg.eigh(differences.T @ (places[:, None] ** power * differences))
        for strength in SMOOTHING_STRENGTHS:
            smoother = modes / (1 + strength * roughness.clamp_min(0)) @ modes.T
            smooth = smoother @ curves
            risk = ((smooth - curves) ** 2 + 2 * smoother.diagonal()[:, None] * variances).sum(dim=1, keepdim=True)
            best, least = torch.where(risk < least, smooth, best), torch.minimum(risk, least)
    return best

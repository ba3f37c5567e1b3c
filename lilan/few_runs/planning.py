"""The scaling, the weights of the loss and the penalty for a set of reduced runs."""

from typing import Any

import numpy as np
import torch

from data_gen.base.errors import InputError
from lilan.few_runs.reduction import Reduction
from lilan.nets.model import features_of
from lilan.scaling.choose import ScalingChoices
from lilan.scaling.spec import Scaling, StateScale
from lilan.training.process.kernels import Kernel
from lilan.training.process.scales import free_states, with_best_scales
from lilan.training.settings import FitConfig
from lilan.training.trajectories.design import Uses, follows_fronts, usual_scaling
from lilan.training.trajectories.selection import Selection

LEAST_SPREAD = 0.03  # of a coefficient's output, so that the network need not learn tiny weights
PENALTY, PENALTY_POWER = 1e-2, 1.3  # at 32 runs, and the power of their number with which it falls


def has_fronts(selection: Selection, fit_config: FitConfig, reduction: Reduction) -> bool:
    if reduction.layout.is_plain:
        return follows_fronts(selection, fit_config)
    if fit_config.hparams.front_clock is True:
        raise InputError("hparams.front_clock is not for fields, or for runs that end early. Leave it out.")
    return False


def choose_scaling(
    selection: Selection, fit_config: FitConfig, reduction: Reduction, fronts: bool, is_few: bool
) -> Scaling:
    """`selection` is of the reduced runs."""
    names = selection.header.state_names
    choices = _for_core(fit_config.scaling, names, reduction)
    scaling = usual_scaling(selection, choices, Uses(), fronts)
    states = list(scaling.states)
    for part in reduction.layout.parts():
        if basis := reduction.bases.get(part.name):
            spreads = [0.0, *basis.deviations.clip(LEAST_SPREAD)]
            states[part.inner] = [
                StateScale(kind="linear", unit=unit, mean=0 if spread else 1, spread=spread)
                for unit, spread in zip(basis.units, spreads, strict=True)
            ]
    scaling = scaling.model_copy(update={"states": states})
    if fronts or not is_few:
        return scaling
    runs = selection.sample
    is_free = free_states(scaling, choices, names)
    return with_best_scales(scaling, runs, features_of(scaling, runs.inputs), reduction.times, is_free)


def _for_core(choices: ScalingChoices, names: list[str], reduction: Reduction) -> ScalingChoices:
    """A field's name stands for all its values. Sums of coefficients mean nothing, so no total is sought among them."""
    layout, given = reduction.layout, choices.states
    if not any(layout.shapes.values()):
        return choices
    kinds: dict[str, Any] = dict(given) if isinstance(given, dict) else {}
    for part in layout.parts():
        kind = kinds.pop(part.name, given if isinstance(given, str) else "auto")
        if part.pca or kind != "auto":
            kinds = dict.fromkeys(names[part.inner], "linear" if part.pca else kind) | kinds
    invariants = "none" if layout.pca and choices.totals == "auto" else choices.totals
    return choices.model_copy(update={"states": kinds, "totals": invariants})


def is_coefficient(reduction: Reduction) -> list[bool]:
    parts = reduction.layout.parts()
    return [part.pca is not None for part in parts for _ in range(part.inner.start, part.inner.stop)]


def output_weights(scaling: Scaling, reduction: Reduction) -> torch.Tensor:
    """For a Gaussian process, in which errors add as squares: a coefficient counts as much as it moves its field."""
    weights = np.sqrt(reduction.loss_weights())
    for part in reduction.layout.parts():
        if part.pca:
            spreads = [scale.spread or 1.0 for scale in scaling.states[part.inner]]
            weights[part.inner] *= np.multiply(spreads, part.pca.count**0.25)
    return torch.from_numpy(weights)


def penalties(count: int, n_features: int, kernel: Kernel | None, factor: float) -> list[float]:
    """For `count` runs. Inputs that the process finds to matter less are held down more."""
    strength = factor * PENALTY * (32 / count) ** PENALTY_POWER
    if kernel is None:
        return [strength] * n_features
    gains = kernel.gains.numpy()
    return (strength * (np.sqrt(np.mean(gains**2)) / gains).clip(0.2, 5)).tolist()

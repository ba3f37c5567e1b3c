"""Choose the scaling of transformed runs."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from data_gen.base.errors import InputError
from data_gen.sets.dataset import Header, Trajectories
from lilan.nets.model import features_of
from lilan.scaling.choose import ScalingChoices, input_scales, state_measures
from lilan.scaling.spec import Scaling, StateMeasure, StateScale, input_features
from lilan.training.gp.kernels import MAX_KERNEL_RUNS
from lilan.training.gp.regression import MAX_BANDS
from lilan.training.gp.scales import free_states, with_best_scales
from lilan.training.gp.steady_scales import likelihood_gain, with_likeliest_scales
from lilan.training.settings import FitConfig
from lilan.training.signals.design import signal_scaling
from lilan.training.trajectories.design import SymmetryUse, follows_fronts, usual_scaling
from lilan.training.trajectories.selection import Selection
from lilan.transforms.pipeline import Pipeline, leave_one_out_error

NARROW = 20  # An input that spans less than this factor may do without its logarithm.
CLEARLY_BETTER = 0.8  # It does so only if the error falls to this fraction, which is beyond the noise of few runs.
MIN_SPREAD = 0.03  # A coefficient is scaled by at least this fraction of its field's spread, to avoid tiny weights.


def best_input_scales(header: Header, runs: Trajectories, choices: ScalingChoices) -> ScalingChoices:
    """Make the narrow logarithmic inputs linear, if a Gaussian process then predicts the runs clearly better.

    States are often linear in such inputs as initial amounts, and few runs cannot spare any to unlearn a logarithm.
    """
    names, runs = header.input_names, runs[:MAX_KERNEL_RUNS]
    usual = input_scales(header, runs.inputs, choices, names)
    narrow = {name: "linear" for name, one in zip(names, usual, strict=True) if one.log and one.high < NARROW * one.low}
    if choices.inputs != "auto" or not narrow:
        return choices
    linear = choices.model_copy(update={"inputs": narrow})
    if header.is_steady and runs.states.shape[2] <= MAX_BANDS and not header.shapes:
        both = (usual, input_scales(header, runs.inputs, linear, names))
        gain = likelihood_gain(runs, *(torch.from_numpy(input_features(scales, runs.inputs)) for scales in both))
        return linear if gain > 0 else choices
    states = runs.states / np.nanmax(np.abs(runs.states), axis=(0, 1)).clip(1e-280)
    runs = replace(runs, states=states / np.nanstd(states, axis=(0, 1)).clip(MIN_SPREAD))
    before, after = (
        leave_one_out_error(runs, torch.from_numpy(input_features(scales, runs.inputs)))
        for scales in (usual, input_scales(header, runs.inputs, linear, names))
    )
    return linear if after < CLEARLY_BETTER * before else choices


def trajectory_scaling(
    selection: Selection, config: FitConfig, pipeline: Pipeline, is_cross_validated: bool
) -> tuple[bool, Scaling]:
    """Return whether the network's clock follows fronts, and the scaling of the transformed runs in `selection`."""
    has_fronts, names = False, selection.header.state_names
    if not config.baseline.is_fitted_directly:
        if config.hparams.front_clock is True and not pipeline.layout.is_plain:
            raise InputError("hparams.front_clock is not for fields, or for runs that end early. Leave it out.")
        has_fronts = pipeline.layout.is_plain and follows_fronts(selection, config)
    choices = _inner_choices(config.scaling, names, pipeline)
    scaling = usual_scaling(selection, choices, SymmetryUse(), has_fronts)
    scaling = _with_coefficient_scales(scaling, pipeline, selection.sample)
    if is_cross_validated and not has_fronts:
        runs, is_free = selection.sample, free_states(scaling, choices, names)
        scaling = with_best_scales(scaling, runs, features_of(scaling, runs.inputs), pipeline.times, is_free)
        if selection.header.is_steady:
            scaling = with_likeliest_scales(scaling, runs, features_of(scaling, runs.inputs), is_free)
    return has_fronts, scaling


def history_scaling(selection: Selection, config: FitConfig, pipeline: Pipeline) -> Scaling:
    """Return the scaling of transformed runs under signals."""
    choices = _inner_choices(config.scaling, selection.header.state_names, pipeline)
    return _with_coefficient_scales(signal_scaling(selection, choices), pipeline, selection.sample)


def _with_coefficient_scales(scaling: Scaling, pipeline: Pipeline, sample: Trajectories) -> Scaling:
    """Scale each PCA coefficient linearly by its standard deviation. The mean's coefficient is the constant 1.

    A coefficient's error is measured over its field's spread. The other states' measures are chosen without them.
    """
    if not pipeline.pca:
        return scaling
    states = list(scaling.states)
    measures = state_measures(replace(sample, states=sample.states * np.logical_not(pipeline.is_coefficient)))
    for part in pipeline.layout.parts():
        if basis := pipeline.pca.get(part.name):
            spreads = [0.0, *basis.deviations.clip(MIN_SPREAD)]
            states[part.inner] = [
                StateScale(kind="linear", unit=unit, mean=0 if spread else 1, spread=spread)
                for unit, spread in zip(basis.units, spreads, strict=True)
            ]
            measures[part.inner] = [StateMeasure(is_absolute=True, scale=unit) for unit in basis.units]
    return scaling.model_copy(update={"states": states, "measures": measures})


def _inner_choices(choices: ScalingChoices, names: list[str], pipeline: Pipeline) -> ScalingChoices:
    """Apply the choice for a field to all of its values, and seek no invariants where a field is decoded."""
    layout, given = pipeline.layout, choices.states
    if not any(layout.shapes.values()):
        return choices
    kinds: dict[str, Any] = dict(given) if isinstance(given, dict) else {}
    for part in layout.parts():
        kind = kinds.pop(part.name, given if isinstance(given, str) else "auto")
        if part.pca or kind != "auto":
            kinds = dict.fromkeys(names[part.inner], "linear" if part.pca else kind) | kinds
    invariants = "none" if layout.decodes_fields and choices.totals == "auto" else choices.totals
    return choices.model_copy(update={"states": kinds, "totals": invariants})


def gp_weights(scaling: Scaling, pipeline: Pipeline) -> torch.Tensor:
    """Weight the states for a Gaussian process, so that a coefficient counts as much as it moves its field."""
    loss_weights = pipeline.loss_weights()
    assert loss_weights is not None
    weights = np.sqrt(loss_weights.states)  # The errors of a Gaussian process add as squares.
    for part in pipeline.layout.parts():
        if part.pca:
            spreads = [scale.spread or 1.0 for scale in scaling.states[part.inner]]
            weights[part.inner] *= np.multiply(spreads, part.pca.count**0.25)
    return torch.from_numpy(weights)

"""Measure a model's errors on runs, in the form that the error estimate is fitted to."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from data_gen.sets.dataset import Trajectories
from lilan.nets.decoded_model import DecodedModel
from lilan.nets.driven_model import DrivenModel
from lilan.nets.error_network import ErrorFeatures, signal_error_features, trajectory_error_features
from lilan.nets.model import Model
from lilan.scaling.error_measure import FLOOR, ErrorEstimate, state_errors
from lilan.training.error_estimate import ObservedErrors
from lilan.training.signals.free_run import followed
from lilan.transforms.training_data import TrainingData

FIELD_GUESS = 1e-3  # This typical relative error is the first guess for a field, whose coefficients do not tell it.


class _Prediction(NamedTuple):
    runs: Trajectories
    inner_states: Tensor
    inner_times: Tensor
    error_features: Callable[[ErrorEstimate], ErrorFeatures]


def _predictions(decoded: DecodedModel, blocks: Iterable[Trajectories]) -> Iterator[_Prediction]:
    """Predict the runs in pieces of a bounded size."""
    model = decoded.inner
    if isinstance(model, DrivenModel):
        for runs, points, steps, states in followed(model, blocks, decoded.points_at_once):
            features = partial(signal_error_features, model, points=points, steps=steps, states=states)
            yield _Prediction(runs, states, torch.tensor(runs.filled_times), features)
        return
    for block in blocks:
        size = max(1, decoded.points_at_once // block.times.shape[1])
        for piece in (block[first : first + size] for first in range(0, len(block), size)):
            inputs = torch.tensor(piece.inputs)
            times, _ = decoded.stretched(inputs, torch.tensor(piece.filled_times))
            states = decoded.inner_states(inputs, times)
            features = partial(trajectory_error_features, model, inputs=inputs, times=times, states=states)
            yield _Prediction(piece, states, times, features)


@torch.no_grad()
def design_error_estimate(model: Model, data: TrainingData, sample: Trajectories) -> ErrorEstimate:
    """Size the error network to a tenth of the model's work, and record each state's typical error on `sample`."""
    frames = model.scaling.field.patches if model.scaling.field else 1
    work = frames * sum(parameter.numel() for parameter in model.network.parameters())
    width = int(np.clip(np.sqrt(work / 15), 8, 32))

    unit, kinds = model.states.unit.numpy(), np.array([scale.kind for scale in model.scaling.states])
    # A linear state's error is about the same at any size, a log state's grows with it, and an asinh state's does both.
    steady, growing = np.where(kinds == "log", 0.0, 1.0), np.where(kinds == "linear", 0.0, 1.0)
    floors, means = FLOOR * data.sizes, []
    offsets = np.abs(model.states.offset.numpy())
    for piece, predicted, *_ in _predictions(DecodedModel(model), [sample]):
        truth, found = piece.states[piece.present], predicted.numpy()[piece.present]
        errors = np.abs(found - truth) / (steady * unit + growing * (np.abs(found) + floors))
        means.append(np.nansum(errors, axis=0) / (~np.isnan(truth)).sum(axis=0).clip(1))  # A record has gaps.
    typical = np.mean(means, axis=0)
    typical = (np.full_like(typical, typical.mean()) if model.scaling.field else typical).clip(1e-9)
    is_coefficient = data.loss_weights.is_coefficient if data.loss_weights else False
    # These states have a constant guess, since their reduced value says nothing of their relative error.
    is_constant = is_coefficient | (offsets > 0)
    guess = np.where(is_coefficient, FIELD_GUESS, typical * unit / np.maximum(offsets, unit))
    return ErrorEstimate(
        widths=(width, max(6, width // 2)),
        trajectories=0,
        sizes=data.sizes,
        steady=np.where(is_constant, guess * (floors / unit), typical * steady),
        growing=np.where(is_constant, guess, typical * growing),
    )


@torch.no_grad()
def observe_errors(
    decoded: DecodedModel,
    estimate: ErrorEstimate,
    blocks: Iterable[Trajectories],
    predict: Callable[[Trajectories], np.ndarray] | None = None,
) -> ObservedErrors:
    """Return the model's error features at each point of the runs, with its errors, or else with those of `predict`."""
    sizes = decoded.layout.sizes(np.array(estimate.sizes)) if decoded.layout else np.array(estimate.sizes)
    features, errors = [], []
    for runs, inner_states, times, error_features in _predictions(decoded, blocks):
        inputs = torch.tensor(runs.inputs)
        predicted = predict(runs) if predict else decoded.expanded(inner_states, times, inputs).numpy()
        features.append(error_features(estimate))
        errors.append(state_errors(predicted, runs.states, sizes).max(axis=2))
    joined, by_run = ErrorFeatures(*map(torch.cat, zip(*features, strict=True))), torch.from_numpy(np.vstack(errors))
    # Under signals each point has features of its own, and so is a row.
    owners = np.arange(len(by_run)).repeat(len(joined.features) // len(by_run))
    return ObservedErrors(joined, by_run.reshape(len(owners), -1), owners)

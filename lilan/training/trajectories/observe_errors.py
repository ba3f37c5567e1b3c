"""The errors of a network of trajectories, as the bound is fitted to them."""

from collections.abc import Iterable

import numpy as np
import torch

from data_gen.sets.dataset import Trajectories
from lilan.nets.decoded_model import DecodedModel
from lilan.nets.error_network import ErrorFeatures, trajectory_error_features
from lilan.nets.model import Model
from lilan.scaling.error_measure import FLOOR, ErrorEstimate, state_errors
from lilan.training.error_estimate import ObservedErrors


def _pieces(
    decoded: DecodedModel, blocks: Iterable[Trajectories]
) -> Iterable[tuple[Trajectories, torch.Tensor, torch.Tensor]]:
    """Each block with the times that the network sees, and with its predicted states."""
    for block in blocks:
        size = max(1, decoded.points_at_once // block.times.shape[1])
        for piece in (block[first : first + size] for first in range(0, len(block), size)):
            inputs = torch.tensor(piece.inputs)
            times, _ = decoded.stretched(inputs, torch.tensor(piece.filled_times))
            yield piece, times, decoded.inner_states(inputs, times)


def design_error_estimate(model: Model, sizes: np.ndarray, sample: Trajectories) -> ErrorEstimate:
    return error_estimate_for(
        model, sizes, ((piece, states.numpy()) for piece, _, states in _pieces(DecodedModel(model), [sample]))
    )


def error_estimate_for(
    model: Model, sizes: np.ndarray, predictions: Iterable[tuple[Trajectories, np.ndarray]]
) -> ErrorEstimate:
    """It is sized to add about a tenth to the network's work, and knows how large each state's errors tend to be."""
    frames = model.scaling.field.patches if model.scaling.field else 1
    work = frames * sum(parameter.numel() for parameter in model.network.parameters())
    width = int(np.clip(np.sqrt(work / 15), 8, 32))

    unit, kinds = model.states.unit.numpy(), np.array([scale.kind for scale in model.scaling.states])
    # A linear state's error is about the same at any size, a log state's grows with it, and an asinh state's does both.
    steady = np.where(kinds == "log", 0.0, 1.0)
    growing = np.where(kinds == "linear", 0.0, 1.0)
    means = []
    for piece, predicted in predictions:
        truth, found = piece.states[piece.present], predicted[piece.present]
        scale = steady * unit + growing * (np.abs(found) + FLOOR * sizes)
        means.append((np.abs(found - truth) / scale).mean(axis=0))
    typical = np.mean(means, axis=0)
    typical = (np.full_like(typical, typical.mean()) if model.scaling.field else typical).clip(1e-9)
    return ErrorEstimate(
        widths=(width, max(6, width // 2)),
        trajectories=0,
        sizes=sizes,
        steady=typical * steady,
        growing=typical * growing,
    )


@torch.no_grad()
def observe(
    model: Model | DecodedModel, error_estimate: ErrorEstimate, blocks: Iterable[Trajectories]
) -> ObservedErrors:
    decoded = model if isinstance(model, DecodedModel) else DecodedModel(model)
    sizes = decoded.layout.sizes(np.array(error_estimate.sizes)) if decoded.layout else np.array(error_estimate.sizes)
    clues, errors = [], []
    for piece, times, inner in _pieces(decoded, blocks):
        clues.append(trajectory_error_features(decoded.inner, error_estimate, torch.tensor(piece.inputs), times, inner))
        errors.append(state_errors(decoded.expanded(inner).numpy(), piece.states, sizes).max(axis=2))
    joined = torch.from_numpy(np.vstack(errors))
    return ObservedErrors(ErrorFeatures(*map(torch.cat, zip(*clues, strict=True))), joined, np.arange(len(joined)))

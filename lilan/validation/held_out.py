"""Predict the runs of a split with a model that has not seen them, whichever model it is."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from data_gen.sets.dataset import Histories, Trajectories
from lilan.evaluation.signals import PredictHistories
from lilan.models.estimator import Estimator
from lilan.nets.coordinate_network import CoordinateNetwork
from lilan.nets.decoded_model import DecodedModel
from lilan.nets.driven_model import DrivenModel
from lilan.nets.model import Model
from lilan.training.signals.data import refined
from lilan.training.signals.free_run import followed
from lilan.transforms.training_data import TrainingData, TransformedData


class OutOfFoldModel(DecodedModel):
    """A decoded model that takes only the inputs of training runs, and predicts each without having seen its fold."""

    def __init__(self, model: Model, estimator: Estimator, data: TransformedData, extrapolates: bool) -> None:
        super().__init__(model, data.layout, data.bases)
        self.estimator, self.data, self.extrapolates = estimator, data, extrapolates
        # These models of other candidates predict instead, each where its mask (fold, inner state) is true.
        self.stand_ins: Sequence[tuple[DecodedModel, np.ndarray]] = ()

    def inner_states(self, inputs: Tensor, inner_times: Tensor) -> Tensor:
        rows = self.data.rows_of(inputs.numpy())
        states = self.estimator.out_of_fold(self.inner, rows, inputs, inner_times, self.extrapolates)
        for other, mask in self.stand_ins:
            is_theirs = torch.from_numpy(mask[self.data.folds][rows])
            if (own := is_theirs.any(dim=1)).any():
                theirs = other.inner_states(inputs[own], inner_times[own])
                states[own] = torch.where(is_theirs[own, None], theirs, states[own])
        return states

    def front_fractions(self, inputs: Tensor) -> Tensor:
        rows = self.data.rows_of(inputs.numpy())
        return self.estimator.by_fold(rows, lambda model, own: DecodedModel(model).front_fractions(inputs[own]))

    def log_durations(self, inputs: Tensor) -> Tensor:
        assert self.data.pipeline.end_times
        return torch.from_numpy(self.data.pipeline.end_times.held_out[self.data.rows_of(inputs.numpy())])

    def mesh_values(self, index: int, inputs: Tensor, elapsed: Tensor, amplitudes: Tensor) -> Tensor:
        """Predict each run's field by the coordinate network that has not seen its fold."""
        assert self.data.folds is not None
        part, folds = self.parts[index], self.data.folds[self.data.rows_of(inputs.numpy())]
        fitted, values = self.data.pipeline.meshes[part.name], amplitudes.new_empty(*amplitudes.shape, part.size)
        for fold in np.unique(folds):
            network, own = CoordinateNetwork(fitted.held_out[fold], fitted.positions), torch.from_numpy(folds == fold)
            values[own] = network(self.features(inputs[own]), elapsed[own], amplitudes[own])
        return values

    def histories(self, block: Trajectories, parts: int = 1) -> np.ndarray:
        """Predict runs under signals at their stored times, taking each step in this many equal parts."""
        assert isinstance(block, Histories)

        def follow(model: DrivenModel, own: np.ndarray) -> Tensor:
            return torch.cat([one.states[:, ::parts] for one in followed(model, [refined(block[own], parts)])])

        states = self.estimator.by_fold(self.data.rows_of(block.inputs, block.signals), follow)
        return self.expanded(states, torch.tensor(block.filled_times)).numpy()


def held_out_model(
    model: Model, estimator: Estimator, data: TrainingData, split: str, extrapolates: bool = False
) -> DecodedModel:
    """Return `model` itself if the split was held out, and else its out-of-fold counterpart."""
    if isinstance(data, TransformedData) and data.trains_on(split):
        return OutOfFoldModel(model, estimator, data, extrapolates)
    return DecodedModel(model, data.layout, data.bases)


def history_predictor(decoded: DecodedModel) -> PredictHistories | None:
    """Return the out-of-fold predictor of a cross-validated model under signals, and None for any other model."""
    return decoded.histories if isinstance(decoded, OutOfFoldModel) and decoded.data.has_signals else None

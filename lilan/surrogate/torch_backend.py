"""Prediction through PyTorch."""

from collections.abc import Callable
from itertools import product
from typing import Any, TypeVar

import numpy as np
import torch

from data_gen.base.errors import InputError
from lilan.nets.bound_network import BoundNetwork, trajectory_clues
from lilan.nets.build import build_network
from lilan.nets.model import Model, torch_threads
from lilan.saved.file import Metadata, StepMetadata, Weights, network_weights

M = TypeVar("M")
POINTS = 8192  # evaluated at once: bounds the memory, and keeps small networks in the cache


def build_module(metadata: Metadata, weights: Weights) -> Model:
    return with_weights(Model, metadata, weights)


def with_weights(kind: Callable[..., M], metadata: Metadata | StepMetadata, weights: Weights) -> M:
    tensors = {name: torch.from_numpy(array.copy()) for name, array in network_weights(weights).items()}
    with torch.random.fork_rng(devices=[]):
        expected = build_network(metadata.architecture, "meta").state_dict()  # before allocating what the file asks for
    if {name: t.shape for name, t in expected.items()} != {name: t.shape for name, t in tensors.items()}:
        raise InputError(
            "the surrogate's weights do not fit its architecture. Restore the file, or its network's class."
        )
    double = any(tensor.dtype == torch.float64 for tensor in tensors.values())
    with torch.random.fork_rng(devices=[]):
        model: Any = kind(metadata.architecture, metadata.scaling, torch.float64 if double else torch.float32)
    model.network.load_state_dict(tensors)
    return model.eval().requires_grad_(False)


def bound_network(metadata: Metadata | StepMetadata, weights: Weights, n_features: int) -> BoundNetwork | None:
    tensors = {name: torch.from_numpy(array.copy()) for name, array in weights.items()}
    return None if metadata.bound is None else BoundNetwork.saved_in(tensors, n_features, metadata.bound)


class TorchSurrogate:
    """It has its own copy of the module, since callers may move or change theirs."""

    def __init__(self, metadata: Metadata, weights: Weights) -> None:
        self.model, self.record = build_module(metadata, weights), metadata.bound
        self.bound = bound_network(metadata, weights, metadata.scaling.n_features)

    def own_times(self, inputs: np.ndarray) -> np.ndarray:
        """Times that lie evenly along the arc that the front's clock expects of one trajectory."""
        marks = self.model.marks(self._features(inputs[None]))[0].numpy()
        eighths = np.arange(0, len(marks) - 1, 1 / 8)  # of the gaps between two marks
        return self._times_at(np.interp(eighths, np.arange(len(marks)), marks))

    def front_times(self, inputs: np.ndarray) -> np.ndarray:
        shares = self.model.front_share(self._features(inputs))[:, 0].numpy()
        elapsed = self._times_at(shares.clip(0, 1)) - self.model.scaling.time.start
        return np.where(shares <= 1, elapsed, np.inf)

    def _features(self, inputs: np.ndarray) -> torch.Tensor:
        """(N, n_features). An ODE has only one patch."""
        by_patch, _ = self.model.features(torch.tensor(inputs, dtype=torch.float64))
        return by_patch[:, 0]

    def _times_at(self, shares: np.ndarray) -> np.ndarray:
        """The physical times at these shares of the span of scaled time."""
        scale = self.model.scaling.time
        first, last = scale.span
        return scale.unscaled(first + (last - first) * shares)

    def predict_into(
        self,
        states: np.ndarray | None,
        inputs: np.ndarray,
        times: np.ndarray,
        threads: int | None,
        bounds: np.ndarray | None,
    ) -> None:
        """Unlike the kernel, this leaves the range to its caller."""
        n_times = times.shape[-1]
        most_rows = max(1, POINTS // n_times)
        with torch.no_grad(), torch_threads(threads):
            for row, column in product(range(0, len(inputs), most_rows), range(0, n_times, POINTS)):
                rows = slice(row, row + most_rows)
                columns = slice(column, column + POINTS)
                own_inputs = _tensor(inputs[rows])
                own_times = _tensor(times[rows, columns] if times.ndim == 2 else times[columns])
                predicted = self.model(own_inputs, own_times)
                if states is not None:
                    states[rows, columns] = predicted.numpy()
                if bounds is not None and self.bound and self.record:
                    clues = trajectory_clues(self.model, self.record, own_inputs, own_times, predicted)
                    bounds[rows, columns] = self.bound(clues).numpy()


def _tensor(values: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.array(values, float))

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
from lilan.nets.whole import Whole
from lilan.saved.file import BaseMetadata, Metadata, Weights, network_weights
from lilan.scaling.error_measure import PREFIX, Bound
from lilan.scaling.layout import BASIS

M = TypeVar("M")


def build_module(metadata: Metadata, weights: Weights) -> Model:
    return with_weights(Model, metadata, weights)


def build_whole(metadata: Metadata, weights: Weights) -> Whole:
    bases = {name: torch.from_numpy(array.copy()) for name, array in weights.items() if name.startswith(BASIS)}
    return Whole(build_module(metadata, weights), metadata.layout, bases).eval()


def users_module(metadata: Metadata, weights: Weights) -> torch.nn.Module:
    is_plain = metadata.layout is None or metadata.layout.is_plain
    return build_module(metadata, weights) if is_plain else build_whole(metadata, weights)


def with_weights(kind: Callable[..., M], metadata: BaseMetadata, weights: Weights) -> M:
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


def bound_network(metadata: BaseMetadata, weights: Weights, n_features: int) -> BoundNetwork | None:
    tensors = {name: torch.from_numpy(array.copy()) for name, array in weights.items() if name.startswith(PREFIX)}
    return None if metadata.bound is None else BoundNetwork.saved_in(tensors, n_features, metadata.bound)


class TorchSurrogate:
    """It has its own copy of the module, since callers may move or change theirs."""

    def __init__(self, whole: Whole, bound: BoundNetwork | None = None, record: Bound | None = None) -> None:
        self.whole, self.model, self.bound, self.record = whole, whole.core, bound, record

    @classmethod
    def saved(cls, metadata: Metadata, weights: Weights) -> "TorchSurrogate":
        bound = bound_network(metadata, weights, metadata.scaling.n_features)
        return cls(build_whole(metadata, weights), bound, metadata.bound)

    @torch.no_grad()
    def log_shares(self, inputs: np.ndarray) -> np.ndarray:
        return self.whole.log_shares(_tensor(inputs)).numpy()

    def own_times(self, inputs: np.ndarray) -> np.ndarray:
        """Times that lie evenly along the arc that the front's clock expects of one trajectory."""
        marks = self.model.marks(self._features(inputs[None]))[0].numpy()
        eighths = np.arange(0, len(marks) - 1, 1 / 8)  # of the gaps between two marks
        return self._times_at(np.interp(eighths, np.arange(len(marks)), marks))

    def front_times(self, inputs: np.ndarray) -> np.ndarray:
        shares = self.whole.front_shares(_tensor(inputs)).numpy()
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
        blanks: bool = True,
    ) -> None:
        """Unlike the kernel, this leaves the range to its caller. Without `blanks`, a run stays as it is at its end."""
        n_times, points = times.shape[-1], self.whole.points_at_once
        most_rows = max(1, points // n_times)
        with torch.no_grad(), torch_threads(threads):
            for row, column in product(range(0, len(inputs), most_rows), range(0, n_times, points)):
                rows, columns = slice(row, row + most_rows), slice(column, column + points)
                own_inputs = _tensor(inputs[rows])
                own_times = _tensor(times[rows, columns] if times.ndim == 2 else times[columns])
                core_times, is_over = self.whole.stretched(own_inputs, own_times)
                core = self.whole.core_states(own_inputs, core_times)
                if states is not None:
                    states[rows, columns] = self.whole.expanded(core).numpy()
                if bounds is not None and self.bound and self.record:
                    clues = trajectory_clues(self.model, self.record, own_inputs, core_times, core)
                    bounds[rows, columns] = self.bound(clues).numpy()
                for array in (states, bounds):
                    if blanks and array is not None and is_over.any():
                        array[rows, columns][is_over.numpy()] = np.nan


def _tensor(values: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.array(values, float))

"""Prediction through PyTorch."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, TypeVar

import numpy as np
import torch

from data_gen.base.errors import InputError
from lilan.nets.build import build_network
from lilan.nets.combined_model import CombinedModel
from lilan.nets.decoded_model import DecodedModel
from lilan.nets.error_network import ErrorNetwork, trajectory_error_features
from lilan.nets.model import Model, torch_threads
from lilan.saved.file import BaseMetadata, Metadata, Weights, members_of, network_weights
from lilan.scaling.error_measure import PREFIX, ErrorEstimate
from lilan.surrogate.signals.module import DecodedSignalModule, SignalModule

M = TypeVar("M")


def build_module(metadata: Metadata, weights: Weights) -> Any:
    """Build the inner model of a surrogate, with or without signals."""
    if metadata.members:
        members = [(build_module(own, arrays), states) for own, arrays, states in members_of(metadata, weights)]
        return with_weights(partial(CombinedModel, members), metadata, weights)
    return with_weights(SignalModule if metadata.signal_names else Model, metadata, weights)


def build_decoded_model(metadata: Metadata, weights: Weights) -> DecodedModel:
    kind = DecodedSignalModule if metadata.signal_names else DecodedModel
    return kind(build_module(metadata, weights), metadata.layout, weights).eval()


def users_module(metadata: Metadata, weights: Weights) -> torch.nn.Module:
    is_plain = metadata.layout is None or metadata.layout.is_plain
    return build_module(metadata, weights) if is_plain else build_decoded_model(metadata, weights)


def with_weights(kind: Callable[..., M], metadata: BaseMetadata, weights: Weights) -> M:
    """Build a model of this `kind` with the stored weights, after checking that they fit its architecture."""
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


def load_error_network(metadata: BaseMetadata, weights: Weights, n_features: int) -> ErrorNetwork | None:
    if metadata.error_estimate is None:
        return None
    tensors = {name: torch.from_numpy(array.copy()) for name, array in weights.items() if name.startswith(PREFIX)}
    return ErrorNetwork.saved_in(tensors, n_features, metadata.error_estimate)


class TorchSurrogate:
    """The PyTorch back end of a surrogate. It has its own copy of the module, since callers may change theirs."""

    def __init__(
        self, decoded: DecodedModel, error_estimate: ErrorNetwork | None = None, record: ErrorEstimate | None = None
    ) -> None:
        self.decoded, self.model, self.error_estimate, self.record = decoded, decoded.inner, error_estimate, record

    @classmethod
    def saved(cls, metadata: Metadata, weights: Weights) -> "TorchSurrogate":
        error_estimate = load_error_network(metadata, weights, metadata.scaling.n_features)
        return cls(build_decoded_model(metadata, weights), error_estimate, metadata.error_estimate)

    @torch.no_grad()
    def log_durations(self, inputs: np.ndarray) -> np.ndarray:
        return self.decoded.log_durations(_tensor(inputs)).numpy()

    def own_times(self, inputs: np.ndarray) -> np.ndarray:
        """Return times that lie evenly along the arc that the front's clock expects of one trajectory."""
        by_patch, _ = self.model.features(_tensor(inputs[None]))
        marks = self.model.marks(by_patch[:, 0])[0].numpy()  # An ODE has only one patch.
        eighths = np.arange(0, len(marks) - 1, 1 / 8)  # of the gaps between two marks
        return self._times_at(np.interp(eighths, np.arange(len(marks)), marks))

    def front_times(self, inputs: np.ndarray) -> np.ndarray:
        fractions = self.decoded.front_fractions(_tensor(inputs)).numpy()
        elapsed = self._times_at(fractions.clip(0, 1)) - self.model.scaling.time.start
        return np.where(fractions <= 1, elapsed, np.inf)

    def _times_at(self, fractions: np.ndarray) -> np.ndarray:
        """Return the physical times at these fractions of the span of scaled time."""
        scale = self.model.scaling.time
        first, last = scale.span
        return scale.unscaled(first + (last - first) * fractions)

    def predict_into(
        self,
        states: np.ndarray | None,
        inputs: np.ndarray,
        times: np.ndarray,
        threads: int | None,
        estimates: np.ndarray | None,
        blanks: bool = True,
    ) -> None:
        """Fill the states and error estimates, unchecked for range. Without `blanks`, a run holds its last states."""
        n_times, points = times.shape[-1], self.decoded.points_at_once
        max_rows = max(1, points // n_times)
        with torch.no_grad(), torch_threads(threads):
            for row, column in product(range(0, len(inputs), max_rows), range(0, n_times, points)):
                rows, columns = slice(row, row + max_rows), slice(column, column + points)
                own_inputs = _tensor(inputs[rows])
                own_times = _tensor(times[rows, columns] if times.ndim == 2 else times[columns])
                inner_times, is_over = self.decoded.stretched(own_inputs, own_times)
                inner = self.decoded.inner_states(own_inputs, inner_times)
                if states is not None:
                    states[rows, columns] = self.decoded.expanded(inner, inner_times, own_inputs).numpy()
                if estimates is not None and self.error_estimate and self.record:
                    features = trajectory_error_features(self.model, self.record, own_inputs, inner_times, inner)
                    estimates[rows, columns] = self.error_estimate(features).numpy()
                for array in (states, estimates):
                    if blanks and array is not None and is_over.any():
                        array[rows, columns][is_over.numpy()] = np.nan


def _tensor(values: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.array(values, float))

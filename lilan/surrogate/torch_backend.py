"""Prediction through PyTorch."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch

from data_gen.errors import InputError
from lilan.nets.build import build_network
from lilan.nets.model import Model, torch_threads
from lilan.saved.file import Metadata, StepMetadata, Weights

M = TypeVar("M")
POINTS = 8192  # evaluated at once: bounds the memory, and keeps small networks in the cache


def build_module(metadata: Metadata, weights: Weights) -> Model:
    return with_weights(Model, metadata, weights)


def with_weights(kind: Callable[..., M], metadata: Metadata | StepMetadata, weights: Weights) -> M:
    tensors = {name: torch.from_numpy(array.copy()) for name, array in weights.items()}
    expected = build_network(metadata.architecture, "meta").state_dict()  # before allocating what the file asks for
    if {name: t.shape for name, t in expected.items()} != {name: t.shape for name, t in tensors.items()}:
        raise InputError("the surrogate's weights do not fit its architecture. Restore the file or train again.")
    double = any(tensor.dtype == torch.float64 for tensor in tensors.values())
    with torch.random.fork_rng(devices=[]):
        model: Any = kind(metadata.architecture, metadata.scaling, torch.float64 if double else torch.float32)
    model.network.load_state_dict(tensors)
    return model.eval().requires_grad_(False)


def predict_into(states: np.ndarray, model: Model, inputs: np.ndarray, times: np.ndarray, threads: int | None) -> None:
    n_times = states.shape[1]
    rows = max(1, POINTS // n_times)
    with torch.no_grad(), torch_threads(threads):
        for row in range(0, len(inputs), rows):
            for column in range(0, n_times, POINTS):
                at = (slice(row, row + rows), slice(column, column + POINTS))
                parts = (inputs[at[0]], times[at] if times.ndim == 2 else times[at[1]])
                states[at] = model(*(torch.from_numpy(np.array(part, float)) for part in parts)).numpy()

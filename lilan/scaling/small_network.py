"""A perceptron of the inputs' features that is small enough to be stored in a surrogate's metadata."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from data_gen.base.record import Record

MAX_WIDTH = 1024  # No layer may be wider, so that a corrupt file cannot overflow the C kernel's stack.


class SmallNetwork(Record):
    """A perceptron with tanh hidden layers and one linear output."""

    weights: list[list[list[float]]] = Field(min_length=1, max_length=8)  # Each layer's shape is (n_in, n_out).
    biases: list[list[float]]

    @property
    def layers(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(np.array(weight), np.array(bias)) for weight, bias in zip(self.weights, self.biases, strict=True)]

    @property
    def n_features(self) -> int:
        return len(self.weights[0])

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """Return the outputs (N,) for the features (N, n_features)."""
        (weight, bias), *later = self.layers
        values = features @ weight + bias
        for weight, bias in later:
            values = np.tanh(values) @ weight + bias
        return values[:, 0]

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        width = self.n_features
        for weight, bias in self.layers:
            if weight.shape != (width, len(bias)) or len(bias) > MAX_WIDTH:
                raise ValueError("the layers of a small network do not agree")
            width = len(bias)
        if width != 1:
            raise ValueError("a small network has one output")
        return self

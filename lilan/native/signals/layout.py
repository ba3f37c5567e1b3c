"""The row of numbers that a cell carries, and the bit flags of a call. The C and PyTorch back ends use the same."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lilan.nets.architecture import Architecture
from lilan.saved.file import Metadata
from lilan.scaling.spec import Scaling

# These bit flags have the names and values of the exported header's macros.
INPUT_OUT_OF_RANGE, BAD_DT, NOT_FINITE, SIGNAL_OUT_OF_RANGE, UNFAMILIAR_HISTORY = 1, 2, 4, 8, 16
# Only Python gets these, beside UNFAMILIAR_HISTORY. They say which pattern of the training histories a step broke.
SHORT_STEPS, HELD_SIGNAL_VARIES, SIGNALS_PART = 32, 64, 128
BROKEN_PATTERN = SHORT_STEPS | HELD_SIGNAL_VARIES | SIGNALS_PART


@dataclass(frozen=True)
class Row:
    """The places, in a cell's row, of its latent, age, doubt, features, invariants and recent past.

    The row alone restores a cell.
    """

    latent: slice
    age: int
    doubt: int  # The doubt is the time for which an excursion out of range may still show in the states.
    features: slice
    invariants: slice
    # These are the count of short steps in a row, and, if some signals were held in training, the age of their
    # reference values and those values. An age of zero means that there are none yet.
    patterns: slice

    @property
    def length(self) -> int:
        return self.patterns.stop


class Jacobians(NamedTuple):
    """The derivatives of one step of N cells, named as the matrices of a linear state-space model are."""

    A: np.ndarray  # This is the next latent by the latent.
    B: np.ndarray  # This is the next latent by the signals.
    C: np.ndarray  # This is the next states by the latent.
    D: np.ndarray  # This is the next states by the signals.

    @classmethod
    def empty(cls, metadata: Metadata, count: int) -> "Jacobians":
        """Allocate the four arrays for this many cells."""
        size = metadata.architecture
        heights, widths = (size.latent, metadata.n_predicted), (size.latent, size.n_signals)
        return cls(*(np.empty((count, height, width)) for height in heights for width in widths))


def row_of(metadata: Metadata) -> Row:
    return row_for(metadata.architecture, metadata.scaling)


def row_for(architecture: Architecture, scaling: Scaling) -> Row:
    age = architecture.latent
    features = slice(age + 2, age + 2 + scaling.n_features)
    invariants = slice(features.stop, features.stop + len(scaling.invariants))
    patterns = scaling.driven.patterns
    count = 0 if patterns is None else 2 + len(patterns.held) if patterns.held else 1
    return Row(slice(0, age), age, age + 1, features, invariants, slice(invariants.stop, invariants.stop + count))

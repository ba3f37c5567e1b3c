"""The row of numbers that a cell carries, and the bit flags of a call. The C and PyTorch back ends use the same."""

from dataclasses import dataclass

from lilan.saved.file import Metadata

# These bit flags have the names and values of the exported header's macros.
INPUT_OUT_OF_RANGE, BAD_DT, NOT_FINITE, SIGNAL_OUT_OF_RANGE, UNFAMILIAR_HISTORY = 1, 2, 4, 8, 16


@dataclass(frozen=True)
class Row:
    """The places, in a cell's row, of its latent, age, doubt, features and invariants.

    The row alone restores a cell.
    """

    latent: slice
    age: int
    doubt: int  # The doubt is the time for which an excursion out of range may still show in the states.
    features: slice
    invariants: slice

    @property
    def length(self) -> int:
        return self.invariants.stop


def row_of(metadata: Metadata) -> Row:
    age = metadata.architecture.latent
    features = slice(age + 2, age + 2 + metadata.scaling.n_features)
    invariants = slice(features.stop, features.stop + len(metadata.scaling.invariants))
    return Row(slice(0, age), age, age + 1, features, invariants)

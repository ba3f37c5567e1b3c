"""The layout, which says how the user's states follow from the inner model's.

The inner model gives a field as its PCA coefficients. Where runs end early, it sees each run stretched to the full span
of times, and a small network gives the fraction of that span for which the run lasts.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from data_gen.base.record import Record, stored_as
from data_gen.base.shapes import MOST_STATES, count_states, state_names_of
from lilan.scaling.small_network import SmallNetwork

BASIS = "basis."  # The stored names of the fields' PCA bases begin with this.
# A run outlasts its predicted end by this fraction, so that the end itself is inside in any precision.
END_SLACK = 2e-5
MIN_LOG_DURATION = -60.0  # This floor on a run's log fraction of the span keeps the stretching factor finite.


class FieldPCA(Record):
    """The PCA of a field or of its logarithm, as a weighted sum of `count` basis rows. The first row is the mean."""

    count: PositiveInt
    size: PositiveFloat  # This is the field's largest size in training.
    log: bool = False  # If true, the sum is log(field / size).
    nonnegative: bool = False
    offset: float = 0.0  # This is added to the whole field last, in float64, if the field lies far from zero.
    spread: NonNegativeFloat = 0.0  # The field's error is measured over this. With 0, it is relative.

    @property
    def unit(self) -> float:
        """The unit of the coefficients, in which they fit float32."""
        return 1.0 if self.log else self.size


class Part(NamedTuple):
    """An output, with its place among the user's states and among the inner states."""

    name: str
    shape: tuple[int, ...]
    size: int
    states: slice
    inner: slice
    pca: FieldPCA | None


class Layout(Record):
    """The shapes of a surrogate's outputs, with the PCA of its fields and the model of its runs' end times."""

    shapes: dict[str, tuple[PositiveInt, ...]]  # Every output is listed, in order.
    pca: Annotated[dict[str, FieldPCA], stored_as("components")] = {}  # The values of other outputs are inner states.
    # This network gives the logarithm of a run's duration as a fraction of the span. From 0 on, the run does not end.
    end_time_network: Annotated[SmallNetwork | None, stored_as("ending")] = None
    names: list[str] = []  # These name the user's states, if the names that the shapes give do not apply.

    @property
    def state_names(self) -> list[str]:
        return self.names or state_names_of(self.shapes)

    def named(self, names: list[str]) -> Self:
        return self if names == self.state_names else self.model_copy(update={"names": names})

    def parts(self) -> Iterator[Part]:
        state, inner = 0, 0
        for name, shape in self.shapes.items():
            size, pca = math.prod(shape), self.pca.get(name)
            count = pca.count if pca else size
            yield Part(name, shape, size, slice(state, state + size), slice(inner, inner + count), pca)
            state, inner = state + size, inner + count

    @property
    def n_states(self) -> int:
        return count_states(self.shapes)

    @property
    def n_inner(self) -> int:
        return max((part.inner.stop for part in self.parts()), default=0)

    @property
    def is_plain(self) -> bool:
        """Whether the inner states are the user's states, with nothing to decode."""
        return not self.pca and self.end_time_network is None

    def sizes(self, inner_sizes: np.ndarray) -> np.ndarray:
        """Return the largest size in training of each of the user's states. All values of a field get the same."""
        sizes = np.empty(self.n_states)
        for part in self.parts():
            sizes[part.states] = part.pca.size if part.pca else inner_sizes[part.inner]
        return sizes

    def basis_name(self, output: str) -> str:
        return f"{BASIS}{list(self.shapes).index(output)}"

    def tiled_bases(self, weights: Mapping[str, np.ndarray], tile: int) -> np.ndarray:
        """Concatenate the PCA bases as the C kernel reads them, with all components of `tile` values together."""
        bases = [np.empty(0, np.float32)]
        for part in self.parts():
            if part.pca:
                basis = weights[self.basis_name(part.name)].astype(np.float32, copy=False)
                basis = np.pad(basis, ((0, 0), (0, -basis.shape[1] % tile)))
                bases.append(basis.reshape(len(basis), -1, tile).transpose(1, 0, 2).ravel())
        return np.concatenate(bases)

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        has_its_names = set(self.pca) <= set(self.shapes) and len(self.names) in (0, self.n_states)
        if not (has_its_names and 0 < self.n_states <= MOST_STATES):
            raise ValueError("its fields do not agree")
        return self


def end_limits(last_times: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the logarithms of the fractions of the span between which each run has ended.

    A run that stops at one of the problem's `times` may have gone on until the next, and at the last, for any time.
    """
    following = np.append(times, np.inf)[np.searchsorted(times, last_times, side="right")]
    latest = np.where(np.isin(last_times, times), following, last_times)
    return np.log((last_times - times[0]) / np.ptp(times)), np.log((latest - times[0]) / np.ptp(times))

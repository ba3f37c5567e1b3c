"""The layout, which says how the user's states follow from the inner model's.

The inner model gives a field as its PCA coefficients, or as the amplitude of a shape that a coordinate network gives.
Where runs end early, it sees each run stretched to the full span of times, and a small network gives the fraction of
that span for which the run lasts.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from data_gen.base.record import Record, stored_as
from data_gen.base.shapes import MOST_STATES, count_states, state_names_of
from lilan.scaling.mesh_field import MeshField
from lilan.scaling.small_network import SmallNetwork

BASIS = "basis."  # The stored names of the fields' bases begin with this.
# A run outlasts its predicted end by this fraction, so that the end itself is inside in any precision.
END_SLACK = 2e-5
MIN_LOG_DURATION = -60.0  # This floor on a run's log fraction of the span keeps the stretching factor finite.


class FieldPCA(Record):
    """The PCA of a field or of its logarithm, as a weighted sum of `count` basis rows. The first row is the mean."""

    count: PositiveInt
    size: PositiveFloat  # This is the field's largest size in training.
    log: bool = False  # If true, the sum is log(field / size).
    nonnegative: bool = False
    from_zero: bool = False  # If true, the field is exactly zero at the start of a run.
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
    mesh: MeshField | None = None

    @property
    def field(self) -> FieldPCA | MeshField | None:
        """The record by which the output is decoded, or None if its values are inner states."""
        return self.pca or self.mesh

    @property
    def basis_rows(self) -> int:
        """The rows of the stored basis. Those of a coordinate network are the axes of its nodes' scaled positions."""
        return self.pca.count if self.pca else self.mesh.n_axes if self.mesh else 0


class Layout(Record):
    """The shapes of a surrogate's outputs, with the decoding of its fields and the model of its runs' end times."""

    shapes: dict[str, tuple[PositiveInt, ...]]  # Every output is listed, in order.
    pca: Annotated[dict[str, FieldPCA], stored_as("components")] = {}
    meshes: dict[str, MeshField] = {}  # The values of an output that is in neither of these dicts are inner states.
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
            size, pca, mesh = math.prod(shape), self.pca.get(name), self.meshes.get(name)
            count = pca.count if pca else mesh.count if mesh else size
            yield Part(name, shape, size, slice(state, state + size), slice(inner, inner + count), pca, mesh)
            state, inner = state + size, inner + count

    @property
    def n_states(self) -> int:
        return count_states(self.shapes)

    @property
    def n_inner(self) -> int:
        return max((part.inner.stop for part in self.parts()), default=0)

    @property
    def decodes_fields(self) -> bool:
        """Whether any field is decoded from fewer inner states, by PCA or by a coordinate network."""
        return bool(self.pca or self.meshes)

    @property
    def mesh_work(self) -> int:
        """The multiply-adds that the coordinate networks take for one time of one trajectory."""
        networks = [(part.size, part.mesh.network) for part in self.parts() if part.mesh]
        return sum(size * len(weight) * len(weight[0]) for size, network in networks for weight in network.weights)

    @property
    def is_plain(self) -> bool:
        """Whether the inner states are the user's states, with nothing to decode."""
        return not self.decodes_fields and self.end_time_network is None

    def sizes(self, inner_sizes: np.ndarray) -> np.ndarray:
        """Return the largest size in training of each of the user's states. All values of a field get the same."""
        sizes = np.empty(self.n_states)
        for part in self.parts():
            sizes[part.states] = part.field.size if part.field else inner_sizes[part.inner]
        return sizes

    def basis_name(self, output: str) -> str:
        return f"{BASIS}{list(self.shapes).index(output)}"

    def tiled_bases(self, weights: Mapping[str, np.ndarray], tile: int) -> np.ndarray:
        """Concatenate the bases as the C kernel reads them, with all components of `tile` values together."""
        bases = [np.empty(0, np.float32)]
        for part in self.parts():
            if part.field:
                basis = weights[self.basis_name(part.name)].astype(np.float32, copy=False)
                basis = np.pad(basis, ((0, 0), (0, -basis.shape[1] % tile)))
                bases.append(basis.reshape(len(basis), -1, tile).transpose(1, 0, 2).ravel())
        return np.concatenate(bases)

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        has_its_names = {*self.pca, *self.meshes} <= set(self.shapes) and len(self.names) in (0, self.n_states)
        has_its_names &= set(self.pca).isdisjoint(self.meshes)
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

"""The record of a field that a coordinate network decodes. docs/meshes.md describes the method."""

from typing import ClassVar, Self

from pydantic import Field, PositiveFloat, model_validator

from data_gen.base.coordinates import MAX_AXES
from data_gen.base.record import Record
from lilan.scaling.small_network import SmallNetwork
from lilan.scaling.spec import TimeScale


class MeshField(Record):
    """A field whose value at a node is offset + amplitude * knee * sinh(network(features, scaled time, position)).

    The amplitude is the root mean square of field - offset over the nodes. It is the field's only inner state.
    """

    count: ClassVar[int] = 1  # This is the number of the field's inner states.

    network: SmallNetwork
    n_axes: int = Field(ge=1, le=MAX_AXES)
    time: TimeScale  # This scales the time that has elapsed since the start.
    offset: float
    knee: PositiveFloat
    size: PositiveFloat  # This is the field's largest size in training.
    nonnegative: bool
    spread: float = Field(0.0, ge=0)  # The field's error is measured over this. With 0, it is relative.

    @property
    def n_features(self) -> int:
        """The number of the inputs' features, which the network reads before the time and the position."""
        return self.network.n_features - 1 - self.n_axes

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        if self.n_features < 1:
            raise ValueError("a coordinate network does not fit its nodes")
        return self

"""The inner model of a surrogate that takes some of its states from further models."""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from lilan.nets.architecture import Architecture
from lilan.nets.model import Model
from lilan.scaling.spec import Scaling


class CombinedModel(Model):
    """A main model whose `forward` replaces some states by those of its members. Other methods are the main one's.

    Each member is a model of all the states, and comes with the indices of those that it supplies.
    """

    def __init__(
        self,
        members: Sequence[tuple[Model, list[int]]],
        architecture: Architecture,
        scaling: Scaling,
        dtype: torch.dtype,
    ) -> None:
        super().__init__(architecture, scaling, dtype)
        self.members = nn.ModuleList(model for model, _ in members)
        supplied = np.array([np.isin(range(len(scaling.states)), states) for _, states in members])
        self.register_buffer("supplied", torch.from_numpy(supplied), persistent=False)

    def forward(
        self, inputs: Float[Tensor, "batch input"], times: Float[Tensor, "*rows time"]
    ) -> Float[Tensor, "batch time state"]:
        return self.with_members(super().forward(inputs, times), inputs, times)

    def with_members(self, states: Tensor, inputs: Tensor, times: Tensor) -> Tensor:
        """Return the main model's `states` at these inputs and times, with the members' own in their places."""
        for index, member in enumerate(self.members):
            states = torch.where(self.get_buffer("supplied")[index], member(inputs, times), states)
        return states

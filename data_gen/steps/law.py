"""A data set of single steps: the constants of its equation, which are its `StepLaw`, and its solved `Steps`."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from data_gen.base.record import Record, stored_as
from data_gen.chemistry.gas import Gas
from data_gen.sets.dataset import Trajectories


class StepLaw(Record):
    """A cell is its states and then its inputs, which a step leaves as they are. A gas's states are T, p and Y."""

    dt: tuple[PositiveFloat, PositiveFloat]
    n_states: PositiveInt
    n_inputs: NonNegativeInt = 0
    invariants: Annotated[
        list[list[float]], stored_as("totals")
    ] = []  # the weights of each conserved sum of the amounts
    gas: Gas | None = None

    @property
    def first(self) -> int:
        """The column of the first amount. The amounts are the states that the network changes."""
        return 2 if self.gas else 0

    @property
    def n_amounts(self) -> int:
        return self.n_states - self.first

    @property
    def amounts(self) -> slice:
        return slice(self.first, self.n_states)

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        totals_fit = all(len(total) == self.n_amounts for total in self.invariants)
        gas_fits = self.gas is None or (len(self.gas.species) == self.n_amounts and self.n_inputs == 0)
        if self.dt[0] > self.dt[1] or not totals_fit or not gas_fits:
            raise ValueError("the sizes of the step do not agree")
        return self


@dataclass(frozen=True)
class Steps:
    """Cells (N, n_states + n_inputs), their time steps (N,), and their states afterwards (N, n_states)."""

    cells: np.ndarray
    dt: np.ndarray
    after: np.ndarray

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: slice | np.ndarray) -> "Steps":
        return Steps(self.cells[rows], self.dt[rows], self.after[rows])

    @classmethod
    def stored_as(cls, block: Trajectories) -> "Steps":
        return cls(block.inputs, block.times[:, 0], block.states[:, 0])

    def to_store(self) -> Trajectories:
        """In a data set, a step is a trajectory of one time."""
        return Trajectories(self.cells, self.dt[:, None], self.after[:, None])

    def solved(self) -> "Steps":
        return self[np.isfinite(self.after).all(axis=1)]


def draw_dt(law: StepLaw, count: int, rng: np.random.Generator) -> np.ndarray:
    """Even in the logarithm, with more at both ends: a fit is worst there, and steps beyond them end up there."""
    low, high = law.dt
    return (low * (high / low) ** rng.uniform(-0.05, 1.15, count)).clip(low, high)

"""The record of a surrogate's training under signals: its steps, its signals' patterns and its latent's range."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, model_validator

from data_gen.base.record import Record

# Steps, a cell's age and doubt, and a system's memory count in units of the longest training run.
MAX_STEP = 1e15  # Steps are cut to this length to stay finite. A longer one would end at the same steady state.
# A system that does not forget is trusted up to the first age, and ageing stops at the second.
HORIZON, MAX_AGE = 1.5, 2.0
LASTING = 8.0  # A doubt of this length never runs out. It exceeds every memory, so it can serve as a marker.
# Short steps are flagged from this many in a row on. One or two are usual where a caller meets an event or an output.
SHORT_RUN = 3
DEGREE = 3  # A relation between signals is a polynomial of this degree in each, which follows most smooth curves.


class Visited(Record):
    """The box in which the latent stayed during training, with a margin."""

    low: list[float]
    high: list[float]
    # The effect of a history fades within this time. Without a memory, the system does not forget, and ages.
    memory: float | None = Field(gt=0, lt=LASTING)


class LatentPrior(Record):
    """A Gaussian fitted to the latents of training, from which measurements estimate a starting state."""

    mean: list[float]
    axes: list[list[float]] = Field(min_length=1)  # Each principal axis has the length of its standard deviation.
    samples: list[list[float]]  # These are some of those latents, as multiples of the axes.
    noise: list[PositiveFloat] = []  # For a measured record, this is the long-run deviation of each state's errors.

    def fits(self, n_latents: int, n_states: int) -> bool:
        lengths_agree = {len(one) for one in (self.mean, *self.axes)} == {n_latents}
        return (
            lengths_agree
            and all(len(one) == len(self.axes) for one in self.samples)
            and len(self.noise) in (0, n_states)
        )


class HeldSignal(Record):
    """A signal that no training run changed by much. Its feature may move by `tolerance` in the length of one run."""

    index: NonNegativeInt
    tolerance: PositiveFloat


def powers_of(features: np.ndarray) -> np.ndarray:
    """Return the powers of the features from 1 to DEGREE, along a new last axis."""
    return np.cumprod(features[..., None].repeat(DEGREE, axis=-1), axis=-1)


class Relation(Record):
    """A band [low, high] in which a weighted sum of powers of the signals' features stayed during training."""

    weights: list[Annotated[list[float], Field(min_length=DEGREE, max_length=DEGREE)]]
    low: float
    high: float

    @property
    def members(self) -> list[int]:
        """The signals that take part."""
        return [index for index, own in enumerate(self.weights) if any(own)]

    def values(self, features: np.ndarray) -> np.ndarray:
        members = self.members
        return np.tensordot(powers_of(features[..., members]), np.array(self.weights)[members], axes=2)

    def excess(self, features: np.ndarray) -> np.ndarray:
        """Return how far the features (..., n_signals) lie outside the band, which is negative within it."""
        return np.abs(self.values(features) - (self.low + self.high) / 2) - (self.high - self.low) / 2


class Patterns(Record):
    """The patterns that all training histories kept. A history that breaks one is out of distribution."""

    least_step: PositiveFloat  # Steps below this length are far shorter than those of training.
    held: list[HeldSignal] = []
    relations: list[Relation] = []


class Driven(Record):
    """The names of a surrogate's signals, and the range of the histories on which it was trained."""

    names: list[str] = Field(min_length=1)
    steps: tuple[PositiveFloat, PositiveFloat]  # These are the shortest and the longest step in training.
    duration: PositiveFloat  # The longest training run lasted this long, which is the network's unit of time.
    is_forced: bool = False  # If true, the equation reads the time itself, so a history must start as in training.
    same_row: bool = False  # If true, the states at a time see the signals of that time, and not those before it.
    burn_in: PositiveFloat | None = None  # Only a measured record has one. Its unknown start fades within this time.
    visited: Visited | None = None  # This and the prior are known only once the network is trained.
    prior: LatentPrior | None = None
    patterns: Patterns | None = None  # A file before format version 7 has none, and is not checked for them.

    @model_validator(mode="after")
    def _patterns_fit(self) -> Self:
        own, count = self.patterns or Patterns(least_step=1), len(self.names)
        relations_fit = all(len(one.weights) == count and one.members for one in own.relations)
        if not relations_fit or any(one.index >= count for one in own.held):
            raise ValueError("the patterns of its histories do not fit its signals")
        return self

    @property
    def horizon(self) -> float:
        """The age beyond which a cell is out of range. No cell passes MAX_AGE."""
        if self.is_forced:
            return 1 + 1e-6
        return MAX_AGE if self.visited and self.visited.memory else HORIZON

    @property
    def doubt(self) -> float:
        """The time for which a cell's states remain in doubt after it has been out of range."""
        return (self.visited and self.visited.memory) or LASTING

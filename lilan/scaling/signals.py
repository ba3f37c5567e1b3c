"""The record of a surrogate's training under signals: its step lengths, and the range of its latent."""

from pydantic import Field, PositiveFloat

from data_gen.base.record import Record

# Steps, a cell's age and doubt, and a system's memory count in units of the longest training run.
MAX_STEP = 1e15  # Steps are cut to this length to stay finite. A longer one would end at the same steady state.
# A system that does not forget is trusted up to the first age, and ageing stops at the second.
HORIZON, MAX_AGE = 1.5, 2.0
LASTING = 8.0  # A doubt of this length never runs out. It exceeds every memory, so it can serve as a marker.


class Visited(Record):
    """The box in which the latent stayed during training, with a margin."""

    low: list[float]
    high: list[float]
    # The effect of a history fades within this time. Without a memory, the system does not forget, and ages.
    memory: float | None = Field(gt=0, lt=LASTING)


class Driven(Record):
    """The names of a surrogate's signals, and the range of the histories on which it was trained."""

    names: list[str] = Field(min_length=1)
    steps: tuple[PositiveFloat, PositiveFloat]  # These are the shortest and the longest step in training.
    duration: PositiveFloat  # The longest training run lasted this long, which is the network's unit of time.
    is_forced: bool = False  # If true, the equation reads the time itself, so a history must start as in training.
    visited: Visited | None = None  # This is known only once the network is trained.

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

"""What a surrogate of signals knows of its training beside its scaling: its steps, and where its latent went."""

from pydantic import Field, PositiveFloat

from data_gen.base.record import Record

# Steps, a cell's age and doubt, and a system's memory count in units of the longest training run.
MAX_STEP = 1e15  # a longer one ends at the same steady state
HORIZON, MAX_AGE = 1.5, 2.0  # the age up to which a system that does not forget is trusted, and at which ageing stops
LASTING = 8.0  # a doubt that never runs out


class Visited(Record):
    """The box that the latent kept to in training, with a margin."""

    low: list[float]
    high: list[float]
    # The time in which the effect of a history fades. Without one, the system does not forget, and ages.
    memory: float | None = Field(gt=0, lt=LASTING)


class Driven(Record):
    names: list[str] = Field(min_length=1)  # of the signals
    steps: tuple[PositiveFloat, PositiveFloat]  # the shortest and the longest in training
    duration: PositiveFloat  # of the longest training run, which is the network's unit of time
    is_forced: bool = False  # If true, the equation reads the time itself, so a history must start as in training.
    visited: Visited | None = None  # which is known once the weights are

    @property
    def horizon(self) -> float:
        """The age beyond which a cell is out of range. No cell passes MAX_AGE."""
        if self.is_forced:
            return 1 + 1e-6
        return MAX_AGE if self.visited and self.visited.memory else HORIZON

    @property
    def doubt(self) -> float:
        """Of a cell that has just been out of range."""
        return (self.visited and self.visited.memory) or LASTING

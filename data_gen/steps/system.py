"""What a problem must offer for its steps to be learnt."""

from abc import ABC, abstractmethod

import numpy as np

from data_gen.base.errors import SolveError
from data_gen.problems.cell_problem import CellProblem
from data_gen.sets.sampling import Sampling
from data_gen.steps.flames import Flame
from data_gen.steps.law import StepLaw


class StepSystem(ABC):
    problem: CellProblem
    law: StepLaw
    state_names: list[str]
    input_names: list[str]
    refusal = ""  # why a mechanism comes without its rates

    @property
    @abstractmethod
    def is_compiled(self) -> bool:
        """Whether the compiled solver labels the steps, which it can do in threads."""

    @abstractmethod
    def starts(self, sampling: Sampling, split: str) -> np.ndarray:
        """The cells from which the problem's own trajectories start."""

    @abstractmethod
    def trajectory(self, start: np.ndarray) -> np.ndarray:
        """The cells along one of them. May raise SolveError."""

    def settled(self, start: np.ndarray) -> np.ndarray:
        """The cell that such a trajectory tends to."""
        return self.trajectory(start)[-1]

    def trajectories(self, starts: np.ndarray) -> tuple[list[np.ndarray], str]:
        """Those that can be solved, and why the last of the others cannot."""
        solved, reason = [], ""
        for start in starts:
            try:
                solved.append(self.trajectory(start))
            except SolveError as error:
                reason = str(error)
        return solved, reason

    def fresh_gases(self, sampling: Sampling, split: str) -> np.ndarray:
        """The cells into which flames burn, if the system has flames."""
        return np.empty((0, self.law.n_states))

    def flames(self, fresh: np.ndarray) -> list[Flame]:
        """The states along the laminar flames of those fresh gases that burn."""
        return []

    @abstractmethod
    def perturb(self, cells: np.ndarray, strength: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Cells nearby, each with its `strength` from 0 to 1."""

    @abstractmethod
    def advance(self, cells: np.ndarray, dt: np.ndarray) -> np.ndarray:
        """Each cell's states after its own `dt`; NaN where the solver fails."""

    def relax(self, cells: np.ndarray, dt: np.ndarray) -> np.ndarray:
        """As `advance`, where a rough result will do."""
        return self.advance(cells, dt)

    @abstractmethod
    def follow(self, cell: np.ndarray, times: np.ndarray) -> np.ndarray:
        """One cell's states at increasing times, by the problem's own solver. May raise SolveError."""


def trace_noise(amounts: np.ndarray, major: np.ndarray, strength: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Log-normal factors: up to a tenth on an amount as large as `major`, and tenfold that on a millionth of it."""
    decades_below = np.log10(major / np.maximum(np.abs(amounts), 1e-300)).clip(0, 6)
    return np.exp(strength[:, None] * (0.1 + 0.15 * decades_below) * rng.normal(size=amounts.shape))

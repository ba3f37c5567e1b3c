"""What a problem must offer for its steps to be learnt."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from data_gen.problems.base import Problem
from data_gen.sampling import Sampling
from data_gen.steps.law import StepLaw

Route = Callable[[], np.ndarray]  # gives the cells along a trajectory or through a flame; may raise SolveError


class StepSystem(ABC):
    problem: Problem
    law: StepLaw
    state_names: list[str]
    input_names: list[str]
    refusal = ""  # why a mechanism comes without its rates

    @abstractmethod
    def starts(self, sampling: Sampling, split: str) -> np.ndarray:
        """The cells from which the problem's own trajectories start."""

    @abstractmethod
    def trajectory(self, start: np.ndarray) -> np.ndarray:
        """The cells along one of them."""

    def settled(self, start: np.ndarray) -> np.ndarray:
        """The cell that such a trajectory tends to."""
        return self.trajectory(start)[-1]

    def flames(self, sampling: Sampling, split: str) -> list[Route]:
        return []

    @abstractmethod
    def perturb(self, cells: np.ndarray, strength: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Cells nearby, each with its `strength` from 0 to 1."""

    @abstractmethod
    def advance(self, cells: np.ndarray, dt: np.ndarray) -> np.ndarray:
        """Each cell's states after its own `dt`; NaN where the solver fails."""

    @abstractmethod
    def follow(self, cell: np.ndarray, times: np.ndarray) -> np.ndarray:
        """One cell's states at increasing times, by the problem's own solver. May raise SolveError."""


def trace_noise(amounts: np.ndarray, major: np.ndarray, strength: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Log-normal factors: up to a tenth on an amount as large as `major`, and tenfold that on a millionth of it."""
    decades_below = np.log10(major / np.maximum(np.abs(amounts), 1e-300)).clip(0, 6)
    return np.exp(strength[:, None] * (0.1 + 0.15 * decades_below) * rng.normal(size=amounts.shape))

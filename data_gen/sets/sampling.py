"""The design of experiments, which places the inputs of each split's trajectories in the input box."""

import itertools
import warnings
from dataclasses import dataclass, replace

import numpy as np

from data_gen.base.errors import InputError
from data_gen.problems.base import is_wide, within
from data_gen.sets.dataset import SPLITS

# Held-out grids cover the middle of each range, as in the authors' release, so they miss the training grid.
GRID_EXTENT = {"train": 1.0, "val": 0.78, "test": 0.80}


@dataclass(frozen=True)
class Sampling:
    """The number of trajectories in each split, and the method that chooses their inputs: grid, sobol or random."""

    train: int
    val: int
    test: int
    method: str = "sobol"
    seed: int = 0

    def of(self, count: int) -> "Sampling":
        """Return the same sampling with `count` trajectories in every split."""
        return replace(self, train=count, val=count, test=count)

    def unseen(self, count: int, stream: int = 0) -> "Sampling":
        """Return a sampling whose test split has `count` random inputs that are independent of all of these splits."""
        seed = int(np.random.SeedSequence([self.seed, 1 + stream]).generate_state(1)[0])
        return replace(self, test=count, method="random", seed=seed)

    def count(self, split: str) -> int:
        return int(getattr(self, split))

    def generator(self, split: str, stream: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.seed, SPLITS.index(split), stream])

    def box(self, split: str, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return the inputs (N, n_in) of one split. Except on a grid, a range of a decade or more is log-uniform."""
        if len(low) == 0:
            return np.empty((self.count(split), 0))
        if self.method == "grid":
            unit = 0.5 + GRID_EXTENT[split] * (self._grid(split, len(low)) - 0.5)
            return np.clip(low + unit * (high - low), low, high)
        if self.method == "sobol":
            unit = self._sobol(split, len(low))
        else:
            unit = self.generator(split).random((self.count(split), len(low)))
        return within(unit, low, high, is_wide(low, high))

    def _grid(self, split: str, dimensions: int) -> np.ndarray:
        count = self.count(split)
        side = round(count ** (1 / dimensions))
        if side**dimensions == count and side > 1:
            return np.array(list(itertools.product(np.linspace(0, 1, side), repeat=dimensions)))
        if split != "train":
            return self.generator(split).random((count, dimensions))
        raise InputError(
            f"data.train={count} does not fill a grid in {dimensions} dimensions. "
            f"Use data.train={max(side, 2) ** dimensions} or data.sampling=sobol."
        )

    def _sobol(self, split: str, dimensions: int) -> np.ndarray:
        count = self.count(split)
        unit = sobol_points(count, dimensions, self.generator(split))
        if split == "train":
            unit = towards_faces(unit)
            if 2**dimensions <= count // 8:
                unit[: 2**dimensions] = list(itertools.product((0, 1), repeat=dimensions))
        return unit


def sobol_points(count: int, dimensions: int, rng: np.random.Generator) -> np.ndarray:
    """Return the first points of a scrambled Sobol sequence in the unit cube."""
    from scipy.stats import qmc  # It is slow to import, and cached data does not need it.

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Counts need not be powers of two.
        return qmc.Sobol(dimensions, rng=rng).random(count)


def towards_faces(fractions: np.ndarray) -> np.ndarray:
    """Warp points in the unit cube so that its faces get twice the density, since a fit is worst at its edges."""
    return fractions - np.sin(2 * np.pi * fractions) / (4 * np.pi)

"""Where in the input box the trajectories of each split start."""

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
    """How many trajectories each split has, and how their inputs are chosen: grid, sobol or random."""

    train: int
    val: int
    test: int
    method: str = "sobol"
    seed: int = 0

    def of(self, count: int) -> "Sampling":
        """The same sampling, with `count` trajectories in every split."""
        return replace(self, train=count, val=count, test=count)

    def unseen(self, count: int, stream: int = 0) -> "Sampling":
        """Whose test split is `count` independent inputs that none of these splits has."""
        seed = int(np.random.SeedSequence([self.seed, 1 + stream]).generate_state(1)[0])
        return replace(self, test=count, method="random", seed=seed)

    def count(self, split: str) -> int:
        return int(getattr(self, split))

    def generator(self, split: str, stream: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.seed, SPLITS.index(split), stream])

    def box(self, split: str, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Inputs (N, n_in) for one split. Off a grid, ranges of a decade or more are sampled in the logarithm."""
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
        from scipy.stats import qmc  # slow to import, and a cached data set does not need it

        count = self.count(split)
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # counts need not be powers of two
            unit = qmc.Sobol(dimensions, rng=self.generator(split)).random(count)
        if split == "train":
            unit = towards_faces(unit)
            if 2**dimensions <= count // 8:
                unit[: 2**dimensions] = list(itertools.product((0, 1), repeat=dimensions))
        return unit


def towards_faces(shares: np.ndarray) -> np.ndarray:
    """A fit is worst at the edge of its data, so the faces of the box get twice the density."""
    return shares - np.sin(2 * np.pi * shares) / (4 * np.pi)

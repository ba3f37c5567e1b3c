"""From a few trajectories and flames to many cells like those of a flow."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from data_gen.errors import SolveError
from data_gen.sampling import Sampling
from data_gen.steps.law import draw_dt
from data_gen.steps.system import StepSystem

POINTS = 256  # kept of each route
MIXED, RELAXED = 0.4, 0.4  # shares of the cells


def even_in_arc_length(cells: np.ndarray) -> np.ndarray:
    """POINTS cells along a route. Its length counts the change of each column, both linear and in decades."""
    size = np.abs(cells).max(axis=0).clip(1e-300)
    linear = (cells - cells[0]) / np.maximum(np.ptp(cells, axis=0), 1e-4 * size)
    decades = np.arcsinh(cells / (1e-9 * size))
    lengths = [np.linalg.norm(np.diff(measure, axis=0), axis=1) for measure in (linear, decades)]
    # The points themselves count too: a solver puts them where the state does something, however little.
    steps = sum(length / length.sum().clip(1e-300) for length in lengths) + 0.5 / len(cells)
    position = np.append(0, np.cumsum(steps))
    wanted = np.linspace(0, position[-1], POINTS)
    return np.column_stack([np.interp(wanted, position, column) for column in cells.T])


@dataclass(frozen=True)
class Seeds:
    """Groups of cells (route, point, column), such as ignitions, flames and a user's own, with each one's share."""

    groups: Sequence[np.ndarray]
    shares: Sequence[float]

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cells; for each a partner to mix with, which mostly lies on the same route; and that route's number."""
        counts = rng.multinomial(count, np.divide(self.shares, sum(self.shares)))
        cells, partners, routes = [], [], []
        for kind, (group, number) in enumerate(zip(self.groups, counts, strict=True)):
            route = rng.integers(len(group), size=number)
            routes.append(route * len(self.groups) + kind)
            cells.append(group[route, rng.integers(group.shape[1], size=number)])
            # The ends of a route, which are fresh gas and burnt gas, are what a flow mixes most.
            point = rng.uniform(-0.2, 1.2, number).clip(0, 1) * (group.shape[1] - 1)
            partners.append(group[route, point.round().astype(int)])
        order = rng.permutation(count)
        own, partner = np.vstack(cells)[order], np.vstack(partners)[order]
        return (
            own,
            np.where(rng.random((count, 1)) < 0.75, partner, np.roll(partner, 1, axis=0)),
            np.concatenate(routes)[order],
        )


def seeds_of(system: StepSystem, sampling: Sampling) -> Seeds:
    """From `sampling.test` trajectories and one flame, solved here and now."""
    routes = [system.trajectory(start) for start in system.starts(sampling, "test")]
    groups = [np.array([even_in_arc_length(route) for route in routes])]
    for flame in system.flames(replace(sampling, test=1), "test"):
        with suppress(SolveError):
            groups.append(even_in_arc_length(flame())[None])
    return Seeds(groups, [1] * len(groups))


def varied_cells(
    system: StepSystem, seeds: Seeds, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Cells, and the number of the route that each comes from."""
    cells, partners, routes = seeds.draw(count, rng)
    share = 0.5 * 10 ** rng.uniform(-3, 0, count) * (rng.random(count) < MIXED)
    cells = system.perturb(cells + share[:, None] * (partners - cells), rng.random(count) ** 3, rng)
    # A flow's cells have mostly had a step before, in which their fast modes relaxed.
    relaxed = np.flatnonzero(rng.random(count) < RELAXED)
    after = system.advance(cells[relaxed], draw_dt(system.law, len(relaxed), rng))
    solved = np.isfinite(after).all(axis=1)
    cells[relaxed[solved], : system.law.n_states] = after[solved]
    return cells, routes

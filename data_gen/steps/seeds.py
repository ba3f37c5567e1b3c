"""From a few trajectories and flames to many cells like those of a flow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from data_gen.sets.sampling import Sampling
from data_gen.steps.flames import Flame
from data_gen.steps.law import draw_dt
from data_gen.steps.system import StepSystem

POINTS = 256  # kept of each route
FLOW_POINTS = 1500  # kept of each flame's split cells
MIXED, RELAXED, FROM_FLOW = 0.4, 0.4, 0.4  # shares of the cells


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
    flow: np.ndarray  # the `flow_cells` of each flame, which is the route of that number in the second group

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
        keeps_partner = rng.random((count, 1)) < 0.75
        partner = np.where(keeps_partner, partner, np.roll(partner, 1, axis=0))
        return own, partner, np.concatenate(routes)[order]


def seeds_of(system: StepSystem, sampling: Sampling) -> Seeds:
    """From `sampling.test` trajectories and one flame, solved here and now."""
    routes, _ = system.trajectories(system.starts(sampling, "test"))
    groups = [np.array([even_in_arc_length(route) for route in routes])]
    fresh = system.fresh_gases(replace(sampling, test=1), "test")
    flames = system.flames(fresh) if len(fresh) else []
    groups += [even_in_arc_length(flame.profile)[None] for flame in flames]
    return Seeds(groups, [1] * len(groups), np.array([flow_cells(flame) for flame in flames]))


def flow_cells(flame: Flame) -> np.ndarray:
    """FLOW_POINTS of the cells that a split flow hands to its chemistry. Fresh gas, which hardly reacts, gets few."""
    cells = flame.split_cells
    warmed = (cells[:, 0] - cells[:, 0].min()) / np.ptp(cells[:, 0])
    odds = 0.05 + warmed.clip(0, 0.3)
    return cells[np.random.default_rng(0).choice(len(cells), FLOW_POINTS, replace=False, p=odds / odds.sum())]


def varied_cells(
    system: StepSystem, seeds: Seeds, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Cells, and the number of the route that each comes from."""
    cells, partners, routes = seeds.draw(count, rng)
    is_mixed = rng.random(count) < MIXED
    share = np.where(is_mixed, 0.5 * 10 ** rng.uniform(-3, 0, count), 0)
    cells = system.perturb(cells + share[:, None] * (partners - cells), rng.random(count) ** 3, rng)

    # Some are replaced by a split flow's own cells, which are far gentler, and in which a bias adds up.
    from_flow = rng.random(count) < (FROM_FLOW if len(seeds.flow) else 0)
    if from_flow.any():
        flames = rng.integers(len(seeds.flow), size=from_flow.sum())
        cells[from_flow] = seeds.flow[flames, rng.integers(FLOW_POINTS, size=len(flames))]
        routes[from_flow] = flames * len(seeds.groups) + 1

    # A flow's cells have mostly had a step before, in which their fast modes relaxed.
    relaxed = np.flatnonzero((rng.random(count) < RELAXED) & ~from_flow)
    after = system.relax(cells[relaxed], draw_dt(system.law, len(relaxed), rng))
    solved = np.isfinite(after).all(axis=1)
    cells[relaxed[solved], : system.law.n_states] = after[solved]
    return cells, routes

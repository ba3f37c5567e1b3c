"""Training steps from the cells that a stepper itself visits, where its own errors lead it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from data_gen.sets.parts import run_now
from data_gen.steps.generate import CHUNK, label_cells
from data_gen.steps.law import Steps, draw_dt
from data_gen.steps.system import StepSystem

LOOKS = 32  # cells that are kept of each run
MIXING = 0.5  # the share of the runs that are stirred, as by a flow


def visited_cells(
    advance: Callable[[np.ndarray, np.ndarray], np.ndarray],
    system: StepSystem,
    starts: np.ndarray,
    length: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """From runs of `length` steps. Before each step, a stirred run moves a little towards another run's start."""
    cells, size, count = starts.copy(), system.law.n_states, len(starts)
    dt, partners = draw_dt(system.law, count, rng), starts[rng.permutation(count), :size]
    strength = 10 ** rng.uniform(-4, -1, count)
    stirring = np.where(rng.random(count) < MIXING, strength, 0)[:, None]
    # The steps at which each run's cell is kept; then the runs in the order of those steps, and where each step ends.
    looks = np.ceil(length ** (rng.random((count, LOOKS)) ** 0.5)).astype(int)
    by_step = np.argsort(looks, axis=None, kind="stable") // LOOKS
    ends = np.bincount(looks.ravel(), minlength=length + 1).cumsum()
    seen = []
    for step in range(1, length + 1):
        states = advance(cells, dt)
        cells[:, :size] = states + stirring * (partners - states)
        seen.append(cells[by_step[ends[step - 1] : ends[step]]])
    return np.vstack(seen)


def solve_cells(system: StepSystem, cells: np.ndarray, workers: int, rng: np.random.Generator) -> Steps:
    """Those on which the solver fails are left out."""
    chunks = np.array_split(cells, 1 + len(cells) // CHUNK)
    works = [partial(label_cells, system, *pair) for pair in zip(chunks, rng.spawn(len(chunks)), strict=True)]
    return Steps(**run_now(works, workers, "cells", "dt", "after", threads=system.is_compiled))


def upset_cells(system: StepSystem, cells: np.ndarray, sizes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each with more of one amount, as where fuel is injected: up to a third of its size."""
    law, cells = system.law, cells.copy()
    amounts, largest = cells[:, law.amounts], sizes[law.amounts]
    odds = np.sqrt(largest) if law.gas else np.ones(len(largest))
    chosen = rng.choice(len(odds), len(cells), p=odds / odds.sum())
    amounts[np.arange(len(cells)), chosen] += largest[chosen] * 10 ** rng.uniform(-3, -0.5, len(cells))
    cells[:, law.amounts] = amounts / amounts.sum(axis=1, keepdims=True) if law.gas else amounts
    return cells

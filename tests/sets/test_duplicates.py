"""Runs that nearly repeat each other are grouped, and runs of a healthy design are not."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import qmc

from data_gen.importers.memory import store_arrays
from data_gen.sets.dataset import SPLITS, DataSet
from data_gen.sets.duplicates import run_groups

HEALTHY = {
    "uniform": lambda rng, shape: rng.uniform(1, 40, shape),
    "eight decades": lambda rng, shape: 10 ** rng.uniform(-4, 4, shape),
    "normal": lambda rng, shape: rng.normal(size=shape),
    "hypercube": lambda rng, shape: qmc.LatinHypercube(shape[1], rng=rng).random(shape[0]),
    "fractions": lambda rng, shape: rng.dirichlet([1] * (shape[1] + 1), shape[0]),
    "with a flag": lambda rng, shape: np.column_stack([rng.random(shape), rng.integers(2, size=shape[0])]),
    "on a curve": lambda rng, shape: rng.random((shape[0], 1)) ** np.arange(1, shape[1] + 1),
}


@pytest.mark.parametrize("kind", HEALTHY)
def test_every_run_of_a_healthy_design_is_a_group_of_its_own(kind):
    for count, dimensions, seed in itertools.product((8, 30, 150), (1, 2, 5, 12), range(3)):
        inputs = HEALTHY[kind](np.random.default_rng(seed), (count, dimensions))
        assert run_groups(inputs).tolist() == list(range(count))


def test_a_grid_has_no_groups():
    for levels in ((3, 3, 3), (12, 12), (2, 40)):
        grid = np.array(list(itertools.product(*(np.linspace(1, 2, count) for count in levels))))
        assert run_groups(grid).max() + 1 == len(grid)


@pytest.mark.parametrize(("dimensions", "jitter"), [(1, 1e-6), (2, 1e-3), (4, 1e-2), (20, 2e-2)])
@pytest.mark.parametrize("repeats", [2, 7])
def test_near_duplicates_are_grouped_whatever_the_order_units_and_offsets(dimensions, jitter, repeats):
    rng = np.random.default_rng(0)
    owners = rng.permutation(np.repeat(np.arange(24), repeats))
    unit = qmc.LatinHypercube(dimensions, rng=rng).random(24)[owners] + rng.normal(0, jitter, (len(owners), dimensions))
    for inputs in (unit, 1e6 + unit * np.geomspace(1, 1e3, dimensions), 10 ** (6 * unit)):
        groups = run_groups(inputs)
        assert all(len(set(groups[owners == owner])) == 1 for owner in range(24))
        assert groups.max() + 1 >= 20


def test_a_minority_of_repeats_and_a_crossed_design_are_grouped():
    rng = np.random.default_rng(0)
    inputs = rng.random((100, 3))
    assert run_groups(np.vstack([inputs, inputs[:15] + 1e-5])).tolist() == [*range(100), *range(15)]
    crossed = np.column_stack([inputs[:20].repeat(5, axis=0), rng.random(100)])
    assert run_groups(crossed).tolist() == np.arange(20).repeat(5).tolist()


@pytest.mark.parametrize("differs_by", ["inputs", "signals"])
def test_no_split_of_an_import_holds_a_near_duplicate_of_another(differs_by):
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 20)
    owners = np.tile(np.arange(30), 4)
    values = rng.uniform(1, 2, (30, 20))[owners] + rng.normal(0, 1e-3, (120, 20))
    inputs, signals = (values[:, :3], None) if differs_by == "inputs" else (None, {"u": values})
    data = DataSet(store_arrays(owners[:, None] * times, times, inputs, None, None, Path(), signals))
    held = [set(data.read(split).states[:, -1, 0]) for split in SPLITS]
    assert list(map(len, held)) == [24, 3, 3]

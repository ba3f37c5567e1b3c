"""Survey the inputs of imported runs, for the cautions of training and the distributions of an analysis."""

import numpy as np

from data_gen.sets.dataset import Header, Trajectories
from data_gen.sets.duplicates import run_groups, unit_coordinates
from lilan.evaluation.input_distributions import correlated_pairs, empirical_quantiles, fit_distribution
from lilan.evaluation.levels import shared_levels, too_coarse
from lilan.scaling.in_distribution import MAX_DIMENSIONS
from lilan.scaling.input_design import InputDesign, between_levels

MAX_RUNS = 20_000  # A random sample of this many runs from each split shows their design well enough.


def survey_inputs(
    header: Header, train: np.ndarray, test: np.ndarray | None, sample: Trajectories
) -> InputDesign | None:
    """Describe the inputs of the `train` runs, unless the header declares their ranges.

    `test` holds the inputs of the test runs, or is None under cross-validation. `sample` holds some training runs.
    """
    if header.input_bounds or header.grid or not 0 < train.shape[1] <= MAX_DIMENSIONS:
        return None
    train, test = _sampled(train), train[:0] if test is None else _sampled(test)
    # Runs under signals differ in their histories, so equal inputs do not make them repeats.
    groups = np.arange(len(train) + len(test)) if header.signal_names else run_groups(np.vstack([train, test]))
    groups, test_groups = groups[: len(train)], groups[len(train) :]
    names, n_groups = header.input_names, len(np.unique(groups))
    is_varying = unit_coordinates(train).any(axis=0) & ~np.isin(names, list(header.choices))
    varying = np.flatnonzero(is_varying).tolist()
    distributions = {column: fit_distribution(train[:, column], n_groups, len(varying)) for column in varying}

    levels = {column: own for column in varying if (own := shared_levels(train[:, column], groups))}
    discrete = [column for column, own in levels.items() if _is_discrete(own, len(levels) == len(varying))]
    for column in discrete:
        update = {"levels": levels.pop(column), "quantiles": empirical_quantiles(train[:, column])}
        distributions[column] = distributions[column].model_copy(update=update | {"is_discrete": True, "fits": True})
    if len(test):  # A test split that lies between the levels has measured the error there.
        levels = {column: own for column, own in levels.items() if between_levels(own, test[:, column]).mean() < 0.25}
    for column in too_coarse(sample, levels):
        distributions[column] = distributions[column].model_copy(update={"levels": levels[column]})
    return InputDesign(
        distributions={names[column]: one for column, one in distributions.items()},
        correlated=correlated_pairs(train[:, varying], [names[column] for column in varying], n_groups),
        leaked=float(np.isin(test_groups, groups).mean()) if len(test) else 0.0,
    )


def _sampled(inputs: np.ndarray) -> np.ndarray:
    return inputs[np.sort(np.random.default_rng(0).permutation(len(inputs))[:MAX_RUNS])]


def _is_discrete(levels: list[float], is_full_grid: bool) -> bool:
    """Tell a flag or a count from the axis of a grid. Where every input has levels, 1, 2, 3 is taken for an axis."""
    is_count = levels[0].is_integer() and bool(np.all(np.diff(levels) == 1))
    return levels == [0, 1] or (is_count and not is_full_grid)

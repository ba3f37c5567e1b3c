"""The polynomial chaos expansion as a model of the pipeline. docs/models.md describes the method."""

import bisect
import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np
import torch
from torch import Tensor

from data_gen.base.errors import SolveError
from data_gen.sets.dataset import Trajectories
from lilan.evaluation.outputs import numbered_by_output
from lilan.models.closed_form import ClosedFormEstimator
from lilan.nets.decoded_model import DecodedModel
from lilan.nets.model import Model, features_of
from lilan.scaling.state_measures import absolute_spreads, point_errors
from lilan.training.gp.regression import fitting_grid
from lilan.training.gp.targets import on_grid
from lilan.training.polynomial.accuracy import PROBED_RUNS, best_spline, output_weights, with_times_between
from lilan.training.polynomial.expansion import Expansion
from lilan.training.settings import TARGET_MARGIN
from lilan.transforms.scaling import gp_weights
from lilan.transforms.training_data import TransformedData

MAX_HALVINGS = 8  # A gap between two times is halved at most this often, which resolves even a logarithmic start.
MIN_GAIN = 0.7  # Halving goes on only while it lowers the error to this fraction. Otherwise that is noise, or a jump.
MIN_TESTED_TIMES = 7  # Every second one of fewer times cannot hold a cubic, which is then used untested.
SINGLE_PRECISION_ERROR = 3e-6  # An error above this is so far above float32's rounding that it is not raised.
JUDGED_VALUES = 1_000_000  # Each size is judged on runs with at most this many values, since dozens of sizes are tried.


class PolynomialEstimator(ClosedFormEstimator):
    """PCA with sparse polynomial chaos. Cross-validation repeats both the PCA and the choice of terms in each fold."""

    most_runs = 8192  # The fit's time is only linear in the runs.

    def fit_model(self) -> Model:
        """Fit the most accurate polynomial, or with hparams.target_error the smallest one that reaches the target."""
        self.scaling, runs = self.scaled_runs()
        self.inputs, self.features = runs.inputs, features_of(self.scaling, runs.inputs)
        self.grid = fitting_grid(self.data.selection.times, len(runs), self.scaling.n_outputs)
        self.targets = on_grid(self.scaling, runs, self.grid)
        self.weights = self._weights(self.grid, self.targets)
        self.spline_degree = best_spline(self.scaling.time.scaled(self.grid), self.targets, self.weights)[0]
        if len(self.grid) < MIN_TESTED_TIMES:
            self.spline_degree = min(3, len(self.grid) - 1)
        expansion = self._expansion(slice(None))
        with suppress(SolveError):  # The stored times serve if the solver fails at others.
            expansion = self._resolved_in_time(expansion)

        by_fold = [] if self.folds is None else [self._expansion(self.folds != fold) for fold in np.unique(self.folds)]
        size, is_rough = self._size_for_target(expansion, by_fold)
        self.fold_models = [one.model(*(size or one.full_size), self.spline_degree) for one in by_fold]
        return expansion.model(*(size or expansion.full_size), self.spline_degree, single_precision=is_rough)

    def describe(self) -> list[str]:
        sizes = self.model.architecture.polynomial
        if self.data.header.is_steady:
            return [f"polynomial: {sizes.terms} terms, and {sizes.components} principal components"]
        return [
            f"polynomial: {sizes.terms} terms, {sizes.components} principal components, and splines of degree "
            f"{sizes.spline_degree} through {sizes.times} times"
        ]

    def _expansion(self, rows: np.ndarray | slice) -> Expansion:
        is_noisy = bool(self.data.noisy)
        return Expansion(self.scaling, self.features[rows], self.grid, self.targets[rows], self.weights, is_noisy)

    def _weights(self, grid: np.ndarray, targets: Tensor) -> Tensor:
        if isinstance(self.data, TransformedData) and (self.data.pipeline.layout.decodes_fields or self.data.noisy):
            return gp_weights(self.scaling, self.data.pipeline).expand(len(grid), -1)
        return output_weights(self.scaling, self.inputs, grid, targets)

    def _resolved_in_time(self, expansion: Expansion) -> Expansion:
        """Solve the runs again at more times, if that is cheap and the spline errs more than the polynomial does."""
        if (solve := self.context.solve_quickly) is None:
            return expansion

        def solved(inputs: np.ndarray, grid: np.ndarray) -> Tensor:
            return on_grid(self.scaling, solve(inputs, grid), grid)

        wanted = max(expansion.error, (self.context.config.hparams.target_error or 0) / 4)
        grid, previous = self.grid, np.inf
        for halvings in range(MAX_HALVINGS + 1):
            finer = with_times_between(self.scaling, grid)
            probe = solved(self.inputs[:PROBED_RUNS], finer)
            degree, errors = best_spline(self.scaling.time.scaled(finer), probe, self._weights(finer, probe))
            # The neighbours of a gap are halved with it, since a high degree needs gaps that change gradually.
            is_halved = np.convolve(errors > max(wanted, errors.max() / 30), np.ones(5))[2:-2] > 0
            halved = np.union1d(grid, finer[1::2][is_halved])
            is_affordable = len(fitting_grid(halved, len(self.inputs), self.scaling.n_outputs)) == len(halved)
            if not (wanted < errors.mean() < MIN_GAIN * previous and halvings < MAX_HALVINGS and is_affordable):
                break
            grid, previous = halved, errors.mean()
        if grid is self.grid:
            self.spline_degree = degree
            return expansion
        self.targets = solved(self.inputs, grid)
        self.grid, self.weights, self.spline_degree = grid, self._weights(grid, self.targets), degree
        return self._expansion(slice(None))

    def _size_for_target(self, expansion: Expansion, by_fold: list[Expansion]) -> tuple[tuple[int, int] | None, bool]:
        """Return the smallest size that reaches a target, or None for the full one, and whether float32 suffices."""
        target = self.context.config.hparams.target_error
        # The error of a run's end adds to the polynomial's own, so such runs keep the most accurate polynomial.
        if not target or self.data.dataset.header.ends_early:
            return None, False
        error_of = self._error_by_size(expansion, by_fold)

        def suffices(terms: int, components: int) -> bool:
            return error_of(terms, components) <= TARGET_MARGIN * target

        if not suffices(*expansion.full_size):
            return None, False
        size = self._smallest_size(expansion, suffices)
        return size, error_of(*size) > SINGLE_PRECISION_ERROR

    def _error_by_size(self, expansion: Expansion, by_fold: list[Expansion]) -> Callable[[int, int], float]:
        """Return the error in the states' own measures, as a function of the numbers of terms and components.

        It is taken on the validation runs, or under cross-validation on each run by the expansion without its fold.
        """
        data, header = self.data, self.data.dataset.header
        count = max(8, JUDGED_VALUES // (len(self.grid) * len(header.state_names)))
        decoded = DecodedModel(expansion.model(1, 1, 1), data.layout, data.bases)
        spreads = absolute_spreads(self.scaling, data.layout)
        outputs = numbered_by_output(map(math.prod, header.outputs.values()))
        if isinstance(data, TransformedData) and self.folds is not None:
            blocks = [data.runs[self.folds == fold][: count // len(by_fold) + 1] for fold in np.unique(self.folds)]
        else:
            blocks = [data.first_validation_block()[:count]]

        def errors(one: Expansion, runs: Trajectories, terms: int, components: int) -> np.ndarray:
            inputs, times = torch.tensor(runs.inputs), torch.tensor(runs.filled_times)
            inner = (one.model(terms, components, self.spline_degree)(inputs, times), torch.tensor(runs.states))
            predicted, truth = (decoded.expanded(states, times, inputs).numpy() for states in inner)
            return point_errors(predicted, truth, spreads, outputs).ravel()

        @cache
        def error_of(terms: int, components: int) -> float:
            pairs = zip(by_fold or [expansion], blocks, strict=True)
            return float(np.nanmean(np.concatenate([errors(*pair, terms, components) for pair in pairs])))

        return error_of

    def _smallest_size(self, expansion: Expansion, suffices: Callable[[int, int], bool]) -> tuple[int, int]:
        """Return the numbers of terms and components that suffice with the fewest multiply-adds for a trajectory."""
        (most_terms, most_components), options = expansion.full_size, expansion.fits.sizes
        least = 1 + bisect.bisect_left(range(1, most_components), True, key=lambda count: suffices(most_terms, count))
        sizes = [expansion.full_size]
        for components in {min(most_components, round(least * factor)) for factor in (1, 1.15, 1.3, 1.6)}:
            place = bisect.bisect_left(options[:-1], True, key=lambda terms: suffices(terms, components))
            sizes.append((options[place], components))
        values = len(self.data.selection.times) * self.scaling.n_outputs
        return min((size for size in sizes if suffices(*size)), key=lambda size: size[1] * (size[0] + values))

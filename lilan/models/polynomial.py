"""The polynomial chaos expansion as a model of the pipeline."""

import numpy as np
import torch

from lilan.models.closed_form import ClosedFormEstimator
from lilan.nets.model import Model, features_of
from lilan.training.gp.regression import fitting_grid
from lilan.training.gp.targets import on_grid
from lilan.training.polynomial.expansion import Expansion


class PolynomialEstimator(ClosedFormEstimator):
    def fit_model(self) -> Model:
        scaling, runs = self.scaled_runs()
        grid = fitting_grid(self.data.selection.times, len(runs), scaling.n_outputs)
        features, targets = features_of(scaling, runs.inputs), on_grid(scaling, runs, grid)

        def fitted(rows: np.ndarray) -> Model:
            expansion = Expansion(scaling, features[rows], grid, targets[rows], torch.ones_like(targets[0]))
            return expansion.model(*expansion.full_size, min(5, (len(grid) - 2) | 1))

        if self.folds is not None:
            self.fold_models = [fitted(self.folds != fold) for fold in np.unique(self.folds)]
        return fitted(np.ones(len(runs), bool))

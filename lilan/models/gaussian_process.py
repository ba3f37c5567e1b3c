"""The Gaussian process as a model of the pipeline."""

import numpy as np
import torch
from torch import Tensor

from lilan.models.closed_form import ClosedFormEstimator
from lilan.nets.model import Model
from lilan.training.gp.regression import GaussianProcess
from lilan.transforms.training_data import TransformedData


class GaussianProcessEstimator(ClosedFormEstimator):
    """Gaussian process regression. Cross-validation keeps the kernels that were chosen on all runs."""

    def fit_model(self) -> Model:
        scaling, runs = self.scaled_runs()
        if isinstance(self.data, TransformedData) and self.data.gp:
            self.gp = self.data.gp
        else:
            states = [slice(index, index + 1) for index in range(scaling.n_outputs)]
            weights = torch.ones(scaling.n_outputs, dtype=torch.float64)
            self.gp = GaussianProcess(scaling, runs, self.data.selection.times, weights, states)
        return self.gp.model

    def out_of_fold(self, model: Model, rows: np.ndarray, inputs: Tensor, times: Tensor, extrapolates: bool) -> Tensor:
        assert self.folds is not None
        factor = self.learning_curve_factor if extrapolates else 1.0
        outputs = self.gp.targets[rows].lerp(self.gp.model_cross_validated(self.folds)[rows], factor)
        return model.physical(self.gp.at(outputs, times), model.scale(inputs, times))

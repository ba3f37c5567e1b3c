"""Models that are fitted in one call instead of by gradient steps. docs/extending.md has a worked example."""

import logging
import time
from typing import Any

import numpy as np
import torch

from data_gen.base.errors import InputError, user_code
from data_gen.sets.dataset import Trajectories, joined
from lilan.models.estimator import Estimator, FitContext, FitResult, RunTraining, weights_of
from lilan.nets.model import Model, features_of, torch_threads
from lilan.scaling.spec import Scaling
from lilan.training.gp.regression import MAX_RUNS, covers_the_span, fitting_grid, max_runs
from lilan.training.gp.scales import free_states, with_best_scales
from lilan.training.gp.targets import on_grid
from lilan.training.sizes import design_architecture
from lilan.training.trajectories.design import symmetry_uses, usual_scaling
from lilan.transforms.training_data import TrainingData, TransformedData


class ClosedFormEstimator(Estimator):
    """A network that sets its own weights in `fit(features, times, outputs)`, from runs on one grid of times.

    The fit counts as one step. It keeps no checkpoint, so a resumed job repeats it.
    """

    most_runs = MAX_RUNS

    def __init__(self, data: TrainingData, context: FitContext) -> None:
        super().__init__(context, data.folds)
        self.data = data

    def fit(self, run_training: RunTraining) -> FitResult:
        """Fit the model, and score it on the validation runs as training scores a network."""
        started = time.monotonic()
        # These fits are many small factorisations, which further threads hardly speed up, and stall on a busy machine.
        with torch.no_grad(), torch.random.fork_rng(devices=[]), torch_threads(self.context.trainer.threads or 1):
            self.model = self.fit_model()
            seconds, state = time.monotonic() - started, self.model.network.state_dict()
            setup = self.data.setup(self.context.config)
            objective, batches = setup.build(self.model.architecture, self.model.scaling.model_dump(), torch.float64)
            objective.model.network.load_state_dict(state)
            loss, error = objective.eval().score(batches.val)
        row = {"step": 1, "val/loss": loss, "val/relative_error": error}
        return FitResult(weights_of(state), [row], row, steps=1, seconds=seconds)

    def fit_model(self) -> Model:
        """Fit the network to all runs, and under cross-validation again without each fold."""
        (scaling, runs), config = self.scaled_runs(), self.context.config
        sizes = (scaling.n_features, scaling.n_outputs, len(scaling.states))
        architecture = design_architecture(*sizes, config.hparams, config.variant, config.baseline)
        grid = fitting_grid(self.data.selection.times, len(runs), scaling.n_outputs)
        features, outputs = features_of(scaling, runs.inputs), on_grid(scaling, runs, grid)

        def fitted(rows: np.ndarray) -> Model:
            torch.manual_seed(config.seed)
            model = Model(architecture, scaling, torch.float64)
            network: Any = model.network
            name = type(network).__name__
            if not hasattr(network, "fit"):
                raise InputError(
                    f"baseline.closed_form is true, but {name} has no fit(features, times, outputs). Add it."
                )
            with user_code(f"in {name}.fit(features, times, outputs)"):
                network.fit(features[rows], torch.from_numpy(scaling.time.scaled(grid)), outputs[rows])
            if not all(tensor.isfinite().all() for tensor in network.state_dict().values()):
                raise InputError(f"{name}.fit left weights that are not finite. Regularise its fit.")
            return model.eval().requires_grad_(False)

        if self.folds is not None:
            self.fold_models = [fitted(self.folds != fold) for fold in np.unique(self.folds)]
        return fitted(np.ones(len(runs), bool))

    def scaled_runs(self) -> tuple[Scaling, Trajectories]:
        """Return the scaling, and as many of the training runs as fit in memory on one grid."""
        data, config, selection = self.data, self.context.config, self.data.selection
        header, times = selection.header, selection.times
        if isinstance(data, TransformedData):
            if not data.pipeline.end_times:
                covers_the_span(data.runs, times, must=True)
            return data.scaling, data.runs
        count = min(data.count, max_runs(len(times), len(header.state_names), self.most_runs))
        if count < data.count:
            logging.getLogger("lilan").info("This model is fitted to %d of the %d trajectories.", count, data.count)
        runs = joined(selection.blocks("train", selection.spread("train", count)))
        covers_the_span(runs, times, must=True)
        uses = symmetry_uses(config.symmetry, header.grid, config.baseline)
        scaling = usual_scaling(selection, config.scaling, uses, has_fronts=False)
        if header.grid is None:
            is_free = free_states(scaling, config.scaling, header.state_names)
            scaling = with_best_scales(scaling, runs, features_of(scaling, runs.inputs), times, is_free)
        return scaling, runs

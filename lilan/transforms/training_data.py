"""The training data as models receive it: the selected runs, their transforms and their folds."""

import hashlib
import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from data_gen.base.arrays import numbered_in_order
from data_gen.base.fingerprint import fingerprint
from data_gen.sets.dataset import MOST_POOLED, DataSet, Histories, Trajectories, joined
from data_gen.sets.duplicates import run_groups
from data_gen.sets.views import InMemory, MergedSplits
from lilan.saved.file import Weights
from lilan.scaling.error_measure import MIN_TRAJECTORIES
from lilan.scaling.layout import Layout
from lilan.scaling.spec import Scaling
from lilan.training.gp.regression import GaussianProcess, covers_the_span
from lilan.training.settings import FitConfig
from lilan.training.signals.training_setup import SignalSetup
from lilan.training.training_setup import RunSetup
from lilan.training.trajectories.losses import LossWeights
from lilan.training.trajectories.selection import Selection
from lilan.training.trajectories.training_setup import TrajectorySetup
from lilan.transforms.domain import Domain
from lilan.transforms.end_times import fit_end_times
from lilan.transforms.field_choice import FieldChooser
from lilan.transforms.noisy_outputs import noisy_outputs, with_noisy_scales, with_squared_loss
from lilan.transforms.pipeline import Pipeline, TransformedView
from lilan.transforms.scaling import best_input_scales, gp_weights, history_scaling, trajectory_scaling

MONITORED_RUNS = 32  # If no run is held out, training logs its progress on this many of the training runs.


class TrainingData:
    """The runs of a data set that a job uses, in their physical form, with a validation and a test split."""

    layout: Layout | None = None  # It says how the model's states are decoded, if they are not the user's.
    loss_weights: LossWeights | None = None
    folds: np.ndarray | None = None  # It gives each run's fold, if the runs are cross-validated.
    noisy: Sequence[str] = ()  # These outputs of a random simulator are learnt as a mean.
    seconds = 0.0  # This is how long the transforms took to fit.

    def __init__(self, dataset: DataSet, config: FitConfig, holds_back: bool) -> None:
        """Select the runs. With `holds_back`, half of the validation runs are kept to calibrate the error estimate."""
        self.dataset, self.config, self.has_signals = dataset, config, bool(dataset.header.signal_names)
        if self.has_signals:  # Fewer validation runs than this are all needed for the calibration.
            holds_back = not self.trains_on("val") and dataset.count("val") >= 2 * MIN_TRAJECTORIES
        self.selection = Selection(dataset, config.hparams, holds_back)
        self.count, self.header = len(self.selection.rows["train"]), dataset.header
        self.setup_class: type[RunSetup] = SignalSetup if self.has_signals else TrajectorySetup

    @cached_property
    def digest(self) -> str:
        """A checksum of the training data. Checkpoints store it, so its definition must not change."""
        sample = self.selection.sample
        arrays = vars(sample).values() if self.has_signals else [sample.states]
        content = b"".join(np.nan_to_num(array).tobytes() for array in arrays) + str(self.dataset.shapes).encode()
        return hashlib.sha256(content).hexdigest()

    @cached_property
    def bases(self) -> Weights:
        """The fields' principal components or scaled positions, under the names that a surrogate stores them by."""
        return {}

    @property
    def sample(self) -> Trajectories:
        """Some of the training runs, with the model's states."""
        return self.selection.sample

    @property
    def sizes(self) -> np.ndarray:
        """The largest magnitude of each of the model's states in training."""
        return self.selection.sizes

    def first_validation_block(self) -> Trajectories:
        """Return the first of the validation runs, with the model's states."""
        return next(self.selection.blocks("val"))

    def trains_on(self, split: str) -> bool:
        return split in self.dataset.splits if isinstance(self.dataset, MergedSplits) else split == "train"

    def setup(self, config: FitConfig) -> RunSetup:
        """Return the problem of training a network on these runs."""
        return self.setup_class(self.dataset, config, self.digest, self.selection)


class TransformedData(TrainingData):
    """Training data that has been through the transform pipeline. None of it depends on the model's size.

    `runs` holds the first MOST_POOLED training runs, transformed. Under cross-validation those are all of them.
    `header` names the model's states, and `groups` gives near-duplicate runs one number, and so one fold.
    """

    def __init__(self, dataset: DataSet, config: FitConfig, is_cross_validated: bool, begun: Scaling | None) -> None:
        """Fit the transforms. A resumed run keeps the scaling that it was `begun` with, which its weights rely on."""
        started, header = time.monotonic(), dataset.header
        if is_cross_validated:
            dataset = MergedSplits(dataset, config.hparams.trajectories)
        super().__init__(dataset, config, holds_back=not is_cross_validated)
        may_offset = begun is None or bool(begun.measures)  # An earlier lilan gave a field no offset.
        self.noisy = noisy_outputs(header) if may_offset else ()  # Nor did it know of noise.
        config = with_noisy_scales(config, self.noisy)
        selection, pipeline = self.selection, Pipeline.with_pca(self.selection, config.scaling, may_offset)
        runs = joined(map(pipeline.transform, selection.blocks("train", selection.rows["train"][:MOST_POOLED])))
        # Runs under signals differ in their histories, even where their inputs are the same.
        self.groups = np.arange(len(runs)) if self.has_signals else run_groups(runs.inputs)
        if is_cross_validated:
            self.folds = fold_numbers(self.groups, config.folds or 0)

        choices = config.scaling
        if begun:
            kinds = ("log" if scale.log else "linear" for scale in begun.inputs)
            choices = choices.model_copy(update={"inputs": dict(zip(header.input_names, kinds, strict=False))})
        elif is_cross_validated and not self.has_signals:
            choices = best_input_scales(header, runs, choices)
        self.domain = Domain.of(header, dataset.inputs("train")[selection.rows["train"]], choices)
        if header.ends_early and not self.has_signals:
            steps = config.hparams.total_steps(self.count)
            end_times, runs = fit_end_times(runs, pipeline.times, self.domain, self.folds, steps)
            pipeline = replace(pipeline, end_times=end_times)
        if header.coordinates:
            pipeline, runs = FieldChooser(selection, pipeline, runs, self.domain, self.folds, config).chosen()
        self.pipeline, self.runs = pipeline.truncated(runs, self.domain, self.count)
        self.header = self.pipeline.inner_header(header)
        if header.shapes or self.pipeline.end_times:
            self.layout = self.pipeline.layout.named(header.state_names)

        if self.has_signals:
            self.has_fronts, self.scaling = False, history_scaling(self._select(self.inner), config, self.pipeline)
            self.scaling = self.scaling.model_copy(update={"failures": self.domain.failures})
        else:
            first_runs = self._select(InMemory(self.header, {"train": self.runs, "val": self.runs}))
            own = replace(config, scaling=choices)
            self.has_fronts, scaling = trajectory_scaling(first_runs, own, self.pipeline, is_cross_validated)
            self.scaling = scaling.model_copy(update=vars(self.domain))
            self.digest = fingerprint(header.origin.get("key"), self.runs.inputs, self.header.state_names)
        if begun and not begun.measures and len(begun.states) == len(self.scaling.states):
            self.scaling = begun
        self.loss_weights = self.pipeline.loss_weights(self.has_signals)
        self.seconds = time.monotonic() - started

    @cached_property
    def inner(self) -> DataSet:
        """The transformed data set."""
        if self.folds is None:
            return TransformedView(self.header, self.selection, self.pipeline)
        return InMemory(self.header, {"train": self.runs, "val": self.runs[:MONITORED_RUNS]})

    @cached_property
    def bases(self) -> Weights:
        return self.pipeline.bases()

    @property
    def sample(self) -> Trajectories:
        """The first runs with their PCA coefficients at zero, since the jumps and sums of those mean nothing."""
        return replace(self.runs, states=self.runs.states * np.logical_not(self.pipeline.is_coefficient))

    def first_validation_block(self) -> Trajectories:
        return self.pipeline.transform(super().first_validation_block())

    @cached_property
    def sizes(self) -> np.ndarray:
        return self._select(self.inner).sizes

    @cached_property
    def gp(self) -> GaussianProcess | None:
        """A Gaussian process of the runs, which all models share, or None if it cannot be fitted to them."""
        times = self.selection.times
        if self.has_signals or not (self.pipeline.end_times or covers_the_span(self.runs, times, must=False)):
            return None
        logging.getLogger("lilan").info("Fitting a Gaussian process to the runs")
        outputs = [part.inner for part in self.pipeline.layout.parts()]
        return GaussianProcess(self.scaling, self.runs, times, gp_weights(self.scaling, self.pipeline), outputs)

    @cached_property
    def between_runs(self) -> np.ndarray:
        """Inputs that lie nearly halfway from each run to its nearest neighbour."""
        return self.domain.towards_neighbours(self.runs.inputs, self.groups)

    def setup(self, config: FitConfig, dataset: DataSet | None = None, weights: LossWeights | None = None) -> RunSetup:
        """Return the problem of training a network on these runs, or on another `dataset` with the same states."""
        config, dataset = config.for_transformed_data(self.count), dataset or self.inner
        config = with_squared_loss(config, self.noisy)
        selection = Selection(dataset, config.hparams, knows_design=False)
        weights = weights or self.loss_weights
        return self.setup_class(dataset, config, self.digest, selection, self.scaling, self.has_fronts, weights)

    def rows_of(self, inputs: np.ndarray, signals: np.ndarray | None = None) -> np.ndarray:
        """Return the places among `runs` of the runs that have exactly these inputs and signals."""
        return np.array([self._rows[key] for key in _keys(inputs, signals)])

    @cached_property
    def _rows(self) -> dict[bytes, int]:
        signals = self.runs.signals if isinstance(self.runs, Histories) else None
        return {key: row for row, key in enumerate(_keys(self.runs.inputs, signals))}

    def _select(self, dataset: DataSet) -> Selection:
        return Selection(dataset, self.config.for_transformed_data(self.count).hparams)


def _keys(inputs: np.ndarray, signals: np.ndarray | None) -> list[bytes]:
    rows = inputs if signals is None else np.hstack([inputs, signals.reshape(len(inputs), -1)])
    return [row.tobytes() for row in rows]


def fold_numbers(groups: np.ndarray, count: int) -> np.ndarray:
    """Assign each run to one of `count` folds, and keep the runs of a group together.

    A fold is a stretch of consecutive runs, because both a stretch of Sobol's sequence and the rest cover the box.
    """
    n_groups = len(np.unique(groups))
    return numbered_in_order(groups) * min(count, n_groups) // n_groups

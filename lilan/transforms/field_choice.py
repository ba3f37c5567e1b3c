"""Choose between PCA and a coordinate network for each field that has coordinates.

The choice comes before the job's model is fitted, since it decides what that model learns. So a Gaussian process stands
in for the model on both sides: it predicts the PCA coefficients for one candidate, and the amplitude for the other.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from data_gen.base.shapes import places_of
from data_gen.sets.dataset import Trajectories
from lilan.nets.coordinate_network import CoordinateNetwork
from lilan.scaling.choose import choose_time_scale
from lilan.scaling.error_measure import relative_errors
from lilan.scaling.mesh_field import MeshField
from lilan.scaling.spec import TimeScale
from lilan.training.gp.kernels import Posterior, choose_kernel
from lilan.training.settings import FitConfig
from lilan.training.trajectories.selection import Selection
from lilan.transforms.coordinate_networks import FittedMeshField, ShapeSamples
from lilan.transforms.domain import Domain
from lilan.transforms.pipeline import Pipeline, at_times, comparison_times

log = logging.getLogger("lilan")
# A network takes this many steps on this many runs, and more with the root of their number, up to the limit.
STEPS, USUAL_RUNS, MAX_STEPS = 5000, 64, 15_000
# Both penalties are tried, and fall in proportion to the number of runs above the usual. The strong one suits runs that
# are sparse in many inputs, as the heat sink's are. The weak one lets a sharp feature move far with a few inputs.
PENALTIES = (3e-3, 1e-4)
MAX_JUDGES = 32  # The candidates are compared on at most this many unseen runs, each of which costs a whole field.
AMPLITUDE_KNEE = 1e-2  # The stand-in learns the logarithm of an amplitude that is above this fraction of the median.


@dataclass(frozen=True)
class FieldChooser:
    """The comparison of a field's candidates on runs that they have not seen.

    Those are the runs of the first fold, or without folds the validation runs. `runs` are the first training runs as
    `pipeline` transforms them.
    """

    selection: Selection
    pipeline: Pipeline
    runs: Trajectories
    domain: Domain
    folds: np.ndarray | None
    config: FitConfig

    def chosen(self) -> tuple[Pipeline, Trajectories]:
        """Return the pipeline with the coordinate networks that won, and the runs as it transforms them."""
        pipeline, columns = self.pipeline, []
        for part in self.pipeline.layout.parts():
            columns.append(self.runs.states[:, :, part.inner])
            if part.name in pipeline.coordinates and (won := self._winner(part.name, columns[-1])):
                pipeline, columns[-1] = pipeline.with_network(part.name, won[0]), won[1]
        return pipeline, replace(self.runs, states=np.concatenate(columns, axis=2))

    def _winner(self, name: str, coefficients: np.ndarray) -> tuple[FittedMeshField, np.ndarray] | None:
        """Return the field's network with the amplitudes of `runs` if it beats PCA, and otherwise None."""
        obstacle = None
        if not self.config.scaling.pca:
            obstacle = "scaling.pca=false has every value learnt as a state"
        elif self.pipeline.surveys[name].low == self.pipeline.surveys[name].high:
            obstacle = "it is constant"
        elif not self._is_known.any():
            obstacle = "the runs all repeat each other, so none is left to test one"
        if obstacle:
            log.warning("the field %s gets no coordinate network, since %s.", name, obstacle)
            return None

        log.info("Fitting a coordinate network to the field %s", name)
        survey, count = self.pipeline.surveys[name], len(self.selection.rows["train"])
        nodes, training = self.pipeline.coordinates[name], self._field_blocks(name, "train")
        samples = ShapeSamples.drawn(training, count, self.domain.features, nodes, survey, self._time_scale)
        first_runs = self._field_blocks(name, "train", self.selection.rows["train"][: len(self.runs)])
        amplitudes = np.concatenate([survey.amplitudes(block.states) for block in first_runs])
        steps = int(np.clip(STEPS * (count / USUAL_RUNS) ** 0.5, STEPS, MAX_STEPS))
        steps = min(steps, self.config.hparams.total_steps(count))
        penalties = np.multiply(PENALTIES, self.config.hparams.penalty * min(1, USUAL_RUNS / count)).tolist()
        every_run = np.ones(count, bool)
        tried = [samples.fit(every_run if self.folds is None else self._is_known, one, steps) for one in penalties]

        candidates = [self._with_network(network, samples, amplitudes) for network in tried]
        pca_error, *errors = self._errors(name, [self._with_pca(name, coefficients), *candidates])
        best = int(np.argmin(errors))
        rival, wins = "PCA" if name in self.pipeline.pca else "a state for each value", errors[best] < pca_error
        log.info(
            "The field %s is learnt by %s. On %d unseen runs, a coordinate network is %.3g %% off, and %s %.3g %%.",
            *(name, "a coordinate network" if wins else rival, len(self._judges[1])),
            *(100 * errors[best], rival, 100 * pca_error),
        )
        if not wins:
            return None
        final, held_out = tried[best], []
        if self.folds is not None:
            later = [samples.fit(self.folds != fold, penalties[best], steps) for fold in np.unique(self.folds)[1:]]
            final, held_out = samples.fit(every_run, penalties[best], steps), [tried[best], *later]
        return FittedMeshField(final, survey, samples.positions, held_out), amplitudes

    @cached_property
    def _is_known(self) -> np.ndarray:
        """The mask of those of `runs` that the candidates are fitted to."""
        return np.ones(len(self.runs), bool) if self.folds is None else self.folds != 0

    @cached_property
    def _judges(self) -> tuple[str, np.ndarray]:
        """The split and the rows of the runs on which the candidates are compared."""
        if self.folds is None:
            return "val", self.selection.rows["val"][:MAX_JUDGES]
        return "train", self.selection.rows["train"][~self._is_known][:MAX_JUDGES]

    @cached_property
    def _times(self) -> np.ndarray:
        """The times, counted from the start, at which the candidates are compared."""
        return comparison_times(self.runs) - self.pipeline.times[0]

    @cached_property
    def _time_scale(self) -> TimeScale:
        """The scale of the time that has elapsed since the start."""
        start, end = map(float, self.pipeline.times[[0, -1]])
        scale = choose_time_scale(self.runs, (start, end), self.config.scaling.model_copy(update={"standardise": True}))
        return scale.model_copy(update={"start": 0.0, "end": end - start})

    def _field_blocks(self, name: str, split: str, rows: np.ndarray | None = None) -> Iterator[Trajectories]:
        """Yield runs with the field alone. Their times count from the start, stretched if the runs end early."""
        pipeline, place = self.pipeline, places_of(self.pipeline.outputs)[name]
        for block in self.selection.blocks(split, rows):
            block = pipeline.end_times.transform(block, pipeline.times) if pipeline.end_times else block
            yield Trajectories(block.inputs, block.times - pipeline.times[0], block.states[:, :, place])

    def _stand_in(self, values: np.ndarray) -> Callable[[Tensor], np.ndarray]:
        """Fit a Gaussian process to values (N, T, n) of `runs`. It predicts one run at the comparison's times."""
        known = Trajectories(self.runs.inputs, self.runs.times - self.pipeline.times[0], values)[self._is_known]
        features, targets = self.domain.features(known.inputs), at_times(known, self._times)
        mean = targets.mean(axis=0)
        centred = torch.from_numpy(targets - mean).flatten(1)
        posterior = Posterior(choose_kernel(features, centred), features, centred)
        return lambda features: mean + posterior(features).numpy().reshape(mean.shape)

    def _with_pca(self, name: str, coefficients: np.ndarray) -> Callable[[Tensor], np.ndarray]:
        """Return the candidate that maps one run's features to its field by PCA, or value by value without a basis."""
        basis, survey = self.pipeline.pca.get(name), self.pipeline.surveys[name]
        units = basis.units if basis else survey.size
        predict = self._stand_in(coefficients / units)
        return lambda features: basis.fields(units * predict(features)) if basis else units * predict(features)

    def _with_network(
        self, record: MeshField, samples: ShapeSamples, amplitudes: np.ndarray
    ) -> Callable[[Tensor], np.ndarray]:
        """Return the candidate that maps one run's features to its field by this coordinate network."""
        knee = AMPLITUDE_KNEE * float(np.median(amplitudes[amplitudes > 0])) if (amplitudes > 0).any() else 1.0
        predict, network = self._stand_in(np.arcsinh(amplitudes / knee)), CoordinateNetwork(record, samples.positions)

        def field(features: Tensor) -> np.ndarray:
            own = torch.from_numpy(knee * np.sinh(predict(features)).clip(0).T)
            return network(features, torch.from_numpy(self._times[None]), own)[0].numpy()

        return field

    @torch.no_grad()
    def _errors(self, name: str, candidates: list[Callable[[Tensor], np.ndarray]]) -> list[float]:
        """Return each candidate's mean relative L2 error of a snapshot, on the runs that judge them."""
        errors = []
        for block in self._field_blocks(name, *self._judges):
            for features, truth in zip(self.domain.features(block.inputs), at_times(block, self._times), strict=True):
                errors.append([relative_errors(predict(features[None]), truth) for predict in candidates])
        by_candidate = np.concatenate(errors, axis=1)
        counted = ~np.isnan(by_candidate[0])  # A snapshot that is zero has no relative error.
        return (by_candidate[:, counted].sum(axis=1) / max(1, counted.sum())).tolist()

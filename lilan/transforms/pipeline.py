"""The transform pipeline: fields become PCA coefficients or amplitudes, and runs that end early are stretched."""

import logging
import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from scipy.interpolate import Akima1DInterpolator

from data_gen.base.coordinates import Coordinates
from data_gen.base.shapes import MOST_UNNAMED, Shapes, places_of, state_names_of
from data_gen.sets.dataset import DataSet, Header, Histories, Trajectories, joined
from lilan.saved.file import Weights
from lilan.scaling.choose import ScalingChoices
from lilan.scaling.layout import Layout
from lilan.training.gp.kernels import MAX_KERNEL_RUNS, Posterior, choose_kernel
from lilan.training.trajectories.losses import LossWeights
from lilan.training.trajectories.selection import Selection
from lilan.transforms.coordinate_networks import FieldSurvey, FittedMeshField
from lilan.transforms.domain import Domain
from lilan.transforms.end_times import EndTimes
from lilan.transforms.pca import MIN_VALUES, TOLERANCE, Basis, components_needed, fit_pca

# The dropped components of a field may amount to this fraction of its leave-one-out error, which they hardly raise.
TRUNCATION_FRACTION = 0.03
# Under signals they may amount to this fraction of the field's spread, which is well below a network's usual error.
SIGNAL_TOLERANCE = 1e-4
SIZE_POWER = 0.25  # An output's loss weight grows as this power of its size, so that a field cannot drown a scalar.
COMPARISON_TIMES = 12  # An error that only guides a choice is measured at this many times, which keeps it cheap.
VISIBLE_RESIDUAL = 0.02  # A job warns if PCA leaves out this fraction of a field's spread, which shows in a plot.


@dataclass(frozen=True)
class Pipeline:
    """The transforms from the user's `outputs` at the problem's `times` to the states that a model learns."""

    outputs: Shapes
    pca: dict[str, Basis]
    times: np.ndarray
    end_times: EndTimes | None = None
    surveys: dict[str, FieldSurvey] = field(default_factory=dict)
    coordinates: Coordinates = field(default_factory=dict)
    meshes: dict[str, FittedMeshField] = field(default_factory=dict)  # A coordinate network decodes these fields.

    @classmethod
    def with_pca(cls, selection: Selection, choices: ScalingChoices, may_offset: bool = True) -> "Pipeline":
        """Fit PCA to each field of the training runs. The result is not truncated yet, and has no end times."""
        header, times = selection.header, selection.header.times[selection.hparams.skip_times :]
        fields = {name: place for name, place in places_of(header.shapes).items() if header.shapes[name]}
        count, surveys, pca = 0, dict[str, FieldSurvey](), {}
        for block in selection.blocks("train") if fields and choices.pca else ():
            count += int(block.present.sum())
            starts_on_time = isinstance(block, Histories) or bool(np.all(block.times[:, 0] == times[0]))
            for name, place in fields.items():
                survey = FieldSurvey.of(block.states[:, :, place], starts_on_time)
                surveys[name] = survey.joined(surveys.get(name, survey))
        for name, survey in surveys.items():
            kind = choices.states if isinstance(choices.states, str) else choices.states.get(name, "auto")
            if basis := fit_pca(
                partial(_snapshots, selection, fields[name]), count, kind, survey.start == 0, may_offset
            ):
                pca[name] = basis
        return cls(header.outputs, pca, times, surveys=surveys, coordinates=header.coordinates)

    def with_network(self, name: str, fitted: FittedMeshField) -> "Pipeline":
        """Return the pipeline in which a coordinate network decodes this field, in place of its PCA."""
        pca = dict(self.pca)
        if basis := pca.pop(name, None):  # The field keeps its error measure.
            fitted = replace(fitted, record=fitted.record.model_copy(update={"spread": basis.record.spread}))
        return replace(self, pca=pca, meshes=self.meshes | {name: fitted})

    @property
    def layout(self) -> Layout:
        """The record from which a saved surrogate inverts these transforms."""
        pca = {name: basis.record for name, basis in self.pca.items()}
        meshes = {name: fitted.record for name, fitted in self.meshes.items()}
        ending = self.end_times and self.end_times.network
        return Layout(shapes=self.outputs, pca=pca, meshes=meshes, end_time_network=ending)

    @property
    def is_coefficient(self) -> list[bool]:
        """A flag for each of the model's states, which is true for a PCA coefficient."""
        return [part.pca is not None for part in self.layout.parts() for _ in range(part.inner.start, part.inner.stop)]

    def bases(self) -> Weights:
        bases = {name: basis.rows() for name, basis in self.pca.items()}
        bases |= {name: fitted.positions for name, fitted in self.meshes.items()}
        return {self.layout.basis_name(name): rows for name, rows in bases.items()}

    def inner_header(self, header: Header) -> Header:
        """Return the header of the transformed runs, in which a field T becomes T#0, T#1 and so on, or T#rms."""
        names = []
        for part in self.layout.parts():
            if part.pca:
                names += [f"{part.name}#{index}" for index in range(part.pca.count)]
            elif part.mesh:
                names.append(f"{part.name}#rms")
            elif header.signal_names:  # Released configs address such values by the data set's own names.
                names += header.state_names[part.states]
            else:
                names += state_names_of({part.name: part.shape})
        header = replace(header, shapes={}, coordinates={})
        return replace(header, times=self.times, state_names=names, ends_early=False, failed=[])

    def transform(self, block: Trajectories) -> Trajectories:
        """Return the runs as a model learns them."""
        if self.pca or self.meshes:
            values = {name: block.states[:, :, place] for name, place in places_of(self.outputs).items()}
            values |= {name: basis.coefficients(values[name]) for name, basis in self.pca.items()}
            values |= {name: fitted.survey.amplitudes(values[name]) for name, fitted in self.meshes.items()}
            states = np.concatenate(list(values.values()), axis=2)
            block = replace(block, states=np.where(block.present[:, :, None], states, np.nan))
        return self.end_times.transform(block, self.times) if self.end_times else block

    def truncated(self, runs: Trajectories, domain: Domain, count: int) -> tuple["Pipeline", Trajectories]:
        """Drop the components that are far below what `count` runs can predict, from here and from the given runs."""
        pca, columns = {}, list[int]()
        for part in self.layout.parts():
            kept = part.inner.stop - part.inner.start
            if basis := self.pca.get(part.name):
                tolerance = SIGNAL_TOLERANCE
                if not isinstance(runs, Histories):
                    few = runs[:MAX_KERNEL_RUNS]
                    scores = replace(few, states=few.states[:, :, part.inner] / basis.units)
                    error = leave_one_out_error(scores, domain.features(few.inputs))
                    tolerance = max(TOLERANCE, TRUNCATION_FRACTION * error * len(few) / count)
                pca[part.name] = basis.truncated(components_needed(basis.deviations, tolerance))
                kept = pca[part.name].record.count
                if basis.deviations[-1] * len(basis.deviations) ** 0.5 > VISIBLE_RESIDUAL and kept > MOST_UNNAMED // 4:
                    message = "the field %s has more detail than %d components hold, so its sharp features are blurred."
                    logging.getLogger("lilan").warning(message, part.name, kept - 1)
            columns += range(part.inner.start, part.inner.start + kept)
        return replace(self, pca=pca), replace(runs, states=runs.states.take(columns, axis=2))

    def loss_weights(self, has_signals: bool = False) -> LossWeights | None:
        """Weight the model's states so that every output counts in the loss, whatever its number of values.

        Many numbered outputs, such as c1 to c100, count as one field does. Under signals and without PCA, all outputs
        weigh the same, and scalar outputs then need no weights at all.
        """
        if has_signals and not self.pca:
            sizes = np.array([math.prod(shape) for shape in self.outputs.values()])
            equal = np.repeat(sizes.sum() / len(sizes) / sizes, sizes).tolist()
            return LossWeights(equal, self.is_coefficient) if any(self.outputs.values()) else None
        stems = {name: re.sub(r"\d+", "", name) for name in self.outputs}
        namesakes, weights = Counter(stems.values()), []
        for part in self.layout.parts():
            size, count = part.states.stop - part.states.start, part.inner.stop - part.inner.start
            if not part.shape and namesakes[stems[part.name]] >= MIN_VALUES:
                size = namesakes[stems[part.name]]
            weight = min(size, MOST_UNNAMED) ** SIZE_POWER
            weights += [weight / count**0.5 if part.field else weight / size] * count
        return LossWeights((np.array(weights) / np.mean(weights)).tolist(), self.is_coefficient)


class TransformedView(DataSet):
    """The selected runs of a data set, which are transformed as they are read, so that no field is held in memory."""

    def __init__(self, header: Header, selection: Selection, pipeline: Pipeline) -> None:
        self.header, self.selection, self.pipeline = header, selection, pipeline
        self.rows = selection.rows | {"test": np.arange(selection.data.count("test"))}
        n_times = selection.thinned(selection.data.read("train", slice(1))).times.shape[1]
        self.shapes = {split: (len(rows), n_times, len(header.state_names)) for split, rows in self.rows.items()}

    def inputs(self, split: str) -> np.ndarray:
        return self.selection.data.inputs(split)[self.rows[split]]

    def read(self, split: str, rows: slice | np.ndarray = slice(None)) -> Trajectories:
        return joined(map(self.pipeline.transform, self.selection.blocks(split, self.rows[split][rows])))


def _snapshots(selection: Selection, place: slice) -> Iterator[np.ndarray]:
    for block in selection.blocks("train"):
        yield block.states[:, :, place][block.present]


def comparison_times(runs: Trajectories) -> np.ndarray:
    first = runs.times[0, runs.present[0]]
    return first[np.linspace(0, len(first) - 1, COMPARISON_TIMES).round().astype(int)]


def at_times(runs: Trajectories, grid: np.ndarray) -> np.ndarray:
    """Interpolate the runs' states to the times of `grid`. Outside its own times, a run holds its nearest states."""
    rows = []
    for times, states, present in zip(runs.times, runs.states, runs.present, strict=True):
        if np.isin(grid, times).all():
            rows.append(states[np.searchsorted(times[present], grid)])
        else:
            curve = Akima1DInterpolator(times[present], states[present], method="makima")
            rows.append(curve(grid.clip(times[0], times[present][-1])))
    return np.array(rows)


def leave_one_out_error(runs: Trajectories, features: torch.Tensor) -> float:
    """Return the root mean square, over runs and times, of a Gaussian process's leave-one-out error."""
    grid = comparison_times(runs)
    rows = at_times(runs, grid).reshape(len(runs), -1)
    values = torch.from_numpy(rows - np.mean(rows, axis=0))
    errors = Posterior(choose_kernel(features, values), features, values).held_out() - values
    return float(errors.square().sum(dim=1).mean().div(len(grid)).sqrt())

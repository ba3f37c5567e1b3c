"""From a user's runs to what the network learns: fields as coefficients, and every run stretched to the whole span."""

import logging
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from scipy.interpolate import Akima1DInterpolator

from data_gen.base.shapes import MOST_UNNAMED, Shapes, places_of, state_names_of
from data_gen.sets.dataset import Header, Trajectories, joined
from lilan.few_runs.components import LEAST_VALUES, TOLERANCE, Basis, find_basis, needed
from lilan.few_runs.endings import Endings, stretched
from lilan.saved.file import Weights
from lilan.scaling.choose import ScalingChoices
from lilan.scaling.layout import Layout, end_limits
from lilan.training.process.kernels import MOST_RUNS, Posterior, choose_kernel
from lilan.training.trajectories.selection import Selection

LEFT_OUT = 0.03  # of the error on left-out runs, that a field's dropped components may come to
SIZE_POWER = 0.25  # an output's weight in the loss grows as this power of its number of values
LARGE_REST = 0.02  # of a field's spread: a run says so if its components leave that much out


@dataclass(frozen=True)
class Reduction:
    outputs: Shapes
    bases: dict[str, Basis]
    times: np.ndarray  # the problem's
    endings: Endings | None = None

    @classmethod
    def of(cls, selection: Selection, choices: ScalingChoices) -> "Reduction":
        """With every component that the training runs have, and as yet without endings."""
        header, bases = selection.header, {}
        fields = {name: place for name, place in places_of(header.shapes).items() if header.shapes[name]}
        count = sum(int(block.present.sum()) for block in selection.blocks("train")) if fields else 0
        for name, place in fields.items():
            kind = choices.states if isinstance(choices.states, str) else choices.states.get(name, "auto")
            if basis := find_basis(partial(_snapshots, selection, place), count, kind):
                bases[name] = basis
        return cls(header.outputs, bases, header.times[selection.hparams.skip_times :])

    @property
    def layout(self) -> Layout:
        pca = {name: basis.record for name, basis in self.bases.items()}
        return Layout(shapes=self.outputs, pca=pca, end_time_network=self.endings and self.endings.network)

    def weights(self) -> Weights:
        layout = self.layout
        return {layout.basis_name(name): basis.rows() for name, basis in self.bases.items()}

    def core_header(self, header: Header) -> Header:
        names = []
        for part in self.layout.parts():
            if part.pca:
                names += [f"{part.name}#{index}" for index in range(part.pca.count)]
            else:
                names += state_names_of({part.name: part.shape})
        return replace(header, times=self.times, state_names=names, shapes={}, ends_early=False, failed=[])

    def with_coefficients(self, block: Trajectories) -> Trajectories:
        if not self.bases:
            return block
        values = {name: block.states[:, :, place] for name, place in places_of(self.outputs).items()}
        values |= {name: basis.coefficients(values[name]) for name, basis in self.bases.items()}
        states = np.concatenate(list(values.values()), axis=2)
        return replace(block, states=np.where(block.present[:, :, None], states, np.nan))

    def reduced(self, block: Trajectories, expected: np.ndarray | None) -> Trajectories:
        """`expected` are the logarithms of the runs' shares of the span, if any ends early."""
        block = self.with_coefficients(block)
        if expected is None:
            return block
        return stretched(block, expected.clip(*end_limits(block.filled_times[:, -1], self.times)), self.times)

    def truncated(self, runs: Trajectories, features: torch.Tensor, count: int) -> tuple["Reduction", Trajectories]:
        """Without the components that are far below what `count` runs can predict. `runs` are some, reduced."""
        bases, columns = {}, list[int]()
        for part in self.layout.parts():
            kept = part.inner.stop - part.inner.start
            if basis := self.bases.get(part.name):
                few = runs[:MOST_RUNS]
                error = _left_out_error(replace(few, states=few.states[:, :, part.inner] / basis.units), features)
                tolerance = max(TOLERANCE, LEFT_OUT * error * len(few) / count)
                bases[part.name] = basis.truncated(needed(basis.deviations, tolerance))
                kept = bases[part.name].record.count
                if basis.deviations[-1] * len(basis.deviations) ** 0.5 > LARGE_REST and kept > MOST_UNNAMED // 4:
                    message = "the field %s has more detail than %d components hold, so its sharp features are blurred."
                    logging.getLogger("lilan").warning(message, part.name, kept - 1)
            columns += range(part.inner.start, part.inner.start + kept)
        return replace(self, bases=bases), replace(runs, states=runs.states.take(columns, axis=2))

    def loss_weights(self) -> np.ndarray:
        """For each of the network's states. Many numbered ones, such as c1 to c100, count as a field does."""
        stems = {name: re.sub(r"\d+", "", name) for name in self.outputs}
        namesakes, weights = Counter(stems.values()), []
        for part in self.layout.parts():
            size, count = part.states.stop - part.states.start, part.inner.stop - part.inner.start
            if not part.shape and namesakes[stems[part.name]] >= LEAST_VALUES:
                size = namesakes[stems[part.name]]
            share = min(size, MOST_UNNAMED) ** SIZE_POWER
            weights += [share / count**0.5 if part.pca else share / size] * count
        return np.array(weights) / np.mean(weights)


def _snapshots(selection: Selection, place: slice) -> Iterator[np.ndarray]:
    for block in selection.blocks("train"):
        yield block.states[:, :, place][block.present]


def _left_out_error(runs: Trajectories, features: torch.Tensor) -> float:
    """The root mean square over runs and times of a Gaussian process's miss."""
    first = runs.times[0, runs.present[0]]
    grid = first[np.linspace(0, len(first) - 1, 12).round().astype(int)]
    rows = []
    for times, states, present in zip(runs.times, runs.states, runs.present, strict=True):
        curve = Akima1DInterpolator(times[present], states[present], method="makima")
        rows.append(curve(grid.clip(times[0], times[present][-1])).ravel())
    values, features = torch.from_numpy(rows - np.mean(rows, axis=0)), features[: len(runs)]
    misses = Posterior(choose_kernel(features, values), features, values).held_out() - values
    return float(misses.square().sum(dim=1).mean().div(len(grid)).sqrt())


def first_runs(selection: Selection, reduction: Reduction, count: int) -> Trajectories:
    """The first `count` runs, with their fields as coefficients, and at their own times."""
    return joined(map(reduction.with_coefficients, selection.blocks("train", selection.rows["train"][:count])))

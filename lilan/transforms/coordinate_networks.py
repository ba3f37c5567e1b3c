"""Fit the coordinate network of a field on a mesh. docs/meshes.md describes the method.

A snapshot of the field is split into its amplitude, which the job's model learns, and its shape, which has a root mean
square of 1. The network learns the shape from points that are sampled from the runs, so its memory and its time of
training do not depend on the size of the mesh.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from data_gen.sets.dataset import Trajectories
from lilan.nets.perceptron import Perceptron
from lilan.scaling.mesh_field import MeshField
from lilan.scaling.spec import TimeScale
from lilan.transforms.small_networks import as_record, fit_small

# These sizes and the next three constants were chosen on validation runs of the heat sink in docs/meshes.md.
HIDDEN_SIZES, BATCH = [48] * 4, 1024
KNEE = 0.1  # The network learns asinh(shape / KNEE), so that it resolves a sharp peak and its tails alike.
POSITION_RANGE = 1.5  # Each axis of the mesh is scaled to this distance on either side of zero.
HIDDEN_PENALTY = 0.01  # The weights of the later layers get this fraction of the penalty on those that read the inputs.
POINTS = 600_000  # This many points are sampled from all runs together, which with ten inputs takes about 40 MB.
# A snapshot whose amplitude is below this fraction of the field's size is taken for rounding error, and has no shape.
NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class FieldSurvey:
    """The range of a field in the training runs, and its value at the start if that is the same everywhere."""

    low: float
    high: float
    start: float | None

    @classmethod
    def of(cls, values: np.ndarray, starts_on_time: bool) -> "FieldSurvey":
        """Survey the values (N, T, P) of some runs. A run that starts late does not tell the value at the start."""
        is_uniform = starts_on_time and np.ptp(values[:, 0]) == 0
        return cls(float(np.nanmin(values)), float(np.nanmax(values)), float(values[0, 0, 0]) if is_uniform else None)

    def joined(self, other: "FieldSurvey") -> "FieldSurvey":
        start = self.start if self.start == other.start else None
        return FieldSurvey(min(self.low, other.low), max(self.high, other.high), start)

    @property
    def size(self) -> float:
        return max(-self.low, self.high) or 1.0

    @property
    def offset(self) -> float:
        """The level from which the amplitude is measured: the uniform start, or else the value nearest to zero."""
        return float(np.clip(0, self.low, self.high)) if self.start is None else self.start

    def amplitudes(self, values: np.ndarray) -> np.ndarray:
        """Return the root mean square (..., 1) of the distance of the values (..., P) from the offset."""
        relative = (values - self.offset) / self.size  # The size is divided out, so that the squares cannot overflow.
        return self.size * np.sqrt(np.einsum("...p,...p->...", relative, relative) / values.shape[-1])[..., None]


@dataclass(frozen=True)
class FittedMeshField:
    """The coordinate network of a field. Under cross-validation, `held_out` has one that has not seen each fold."""

    record: MeshField
    survey: FieldSurvey
    positions: np.ndarray
    held_out: list[MeshField]


@dataclass(frozen=True)
class ShapeSamples:
    """Points of a field's shape, in random order, from which coordinate networks are fitted."""

    survey: FieldSurvey
    time: TimeScale
    positions: np.ndarray  # These are the scaled coordinates (n_axes, n_values).
    points: Tensor  # Each row holds the features of the inputs, the scaled time and the position.
    targets: Tensor
    runs: np.ndarray  # This is the number of each point's run.

    @classmethod
    def drawn(
        cls,
        blocks: Iterable[Trajectories],
        n_runs: int,
        features_of: Callable[[np.ndarray], Tensor],
        nodes: np.ndarray,
        survey: FieldSurvey,
        time: TimeScale,
    ) -> "ShapeSamples":
        """Sample blocks that hold the field alone, and whose times count from the start.

        Half of a run's points are spread evenly, and the others in proportion to the size of the shape, so that a
        small hot spot on a large mesh is seen often enough.
        """
        rng, positions, count = np.random.default_rng(0), scaled_positions(nodes), max(1, POINTS // n_runs)
        points, targets, runs = list[np.ndarray](), [np.empty(0, np.float32)], [np.empty(0, int)]
        every_run = (block[row : row + 1] for block in blocks for row in range(len(block)))
        for number, run in enumerate(every_run):
            amplitudes = survey.amplitudes(run.states[0])
            has_shape = amplitudes[:, 0] > NEGLIGIBLE * survey.size  # The padding is NaN, and so is left out too.
            features = features_of(run.inputs).numpy()
            if not has_shape.any():
                points.append(np.empty((0, features.shape[1] + 1 + len(positions)), np.float32))
                continue
            shapes = ((run.states[0, has_shape] - survey.offset) / amplitudes[has_shape]).ravel()
            sizes = np.hypot(shapes, KNEE)
            chosen = rng.choice(len(shapes), count, p=(1 / len(sizes) + sizes / sizes.sum()) / 2)
            snapshot, node = np.divmod(chosen, len(nodes))
            columns = [features.repeat(count, axis=0), time.scaled(run.times[0, has_shape])[snapshot, None]]
            points.append(np.hstack([*columns, positions.T[node]], dtype=np.float32))
            targets.append(np.arcsinh(shapes[chosen] / KNEE).astype(np.float32))
            runs.append(np.full(count, number))
        order = rng.permutation(sum(map(len, runs)))
        shuffled = (torch.from_numpy(np.concatenate(arrays)[order]) for arrays in (points, targets))
        return cls(survey, time, positions, next(shuffled), next(shuffled), np.concatenate(runs)[order])

    def fit(self, is_used: np.ndarray, penalty: float, steps: int) -> MeshField:
        """Fit a network to the runs that `is_used` marks. The `penalty` keeps it smooth between their inputs."""
        own = torch.from_numpy(is_used[self.runs])
        if not own.any():  # These runs never leave the offset, so any shape fits them.
            points, targets = torch.zeros(1, self.points.shape[1]), torch.zeros(1)
        else:
            points, targets = self.points[own], self.targets[own]
        mean, spread = float(targets.mean()), float(targets.std(correction=0)) or 1.0
        targets, n_axes = (targets - mean) / spread, len(self.positions)

        def loss(network: Perceptron) -> Tensor:
            start = int(torch.randint(max(1, len(points) - BATCH), ()))
            errors = network(points[None, start : start + BATCH])[0, :, 0] - targets[start : start + BATCH]
            first, *later = network.layers
            of_inputs = first.weight[0, : -1 - n_axes].square().sum()
            of_hidden = sum(layer.weight.square().sum() for layer in later)
            return errors.norm() / len(errors) ** 0.5 + penalty * (of_inputs + HIDDEN_PENALTY * of_hidden)

        network = fit_small([points.shape[1], *HIDDEN_SIZES, 1], loss, steps)
        return MeshField(
            network=as_record(network, gain=spread, offset=mean),
            n_axes=n_axes,
            time=self.time,
            offset=self.survey.offset,
            knee=KNEE,
            size=self.survey.size,
            nonnegative=self.survey.low >= 0,
        )


def scaled_positions(nodes: np.ndarray) -> np.ndarray:
    """Scale nodes (n_values, n_axes) to the network's positions (n_axes, n_values). A flat axis becomes zero."""
    low, high = nodes.min(axis=0), nodes.max(axis=0)
    half_widths = np.where(high > low, (high - low) / 2, 1.0)
    return np.ascontiguousarray(POSITION_RANGE * ((nodes - (low + high) / 2) / half_widths).T, np.float32)

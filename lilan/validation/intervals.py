"""Calibrate a surrogate's intervals on runs that its model has not seen. docs/errors.md describes the method."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
import torch
from scipy.optimize import brentq

from data_gen.base.errors import SolveError
from data_gen.problems.base import Problem
from data_gen.sets.dataset import Trajectories
from data_gen.sets.duplicates import run_groups
from data_gen.sets.sampling import Sampling
from lilan.evaluation.intervals import MAX_RUNS, MAX_VALUES, PredictRuns, band_times, sampled_runs
from lilan.evaluation.outputs import output_sizes
from lilan.models.estimator import SolveAt
from lilan.nets.decoded_model import DecodedModel
from lilan.nets.driven_model import DrivenModel
from lilan.saved.file import Metadata
from lilan.scaling.intervals import IntervalModel, gaps_of, interval_features
from lilan.surrogate.torch_backend import TorchSurrogate
from lilan.training.polynomial.accuracy import UNSEEN_FRACTION
from lilan.training.signals.free_run import followed
from lilan.training.trajectories.knots import interpolated_states
from lilan.transforms.training_data import TrainingData, TransformedData
from lilan.validation.band_fit import BandErrors, CalibrationRuns, fit_band
from lilan.validation.held_out import OutOfFoldModel, history_predictor

MAX_BANDS = 512  # Beyond this many outputs, neighbours share a band, which bounds the time of the fit and the file.
MAX_TIMES = 256  # The time factor has at most this many knots, for the same reasons.
# A band is fitted to between the first two numbers of values, and to fewer the more bands there are to share the third.
MIN_POINTS, MAX_POINTS, ALL_POINTS = 3000, 32_000, 500_000
USUAL_INPUTS = 1024  # This many Sobol points stand for inputs that are spread evenly over a simulator's box.
MAX_TILT = 1.5  # A face's weight is at least exp(-this) of the centre's, which allows for a design's threefold density.
BETWEEN_RUNS = 128  # This many runs are solved again between the stored times, which gives their error to about 15 %.
BETWEEN_LEVEL = 0.9  # The errors there are compared at this level, which is the highest that so few runs resolve well.


@torch.no_grad()
def calibrate_intervals(
    metadata: Metadata,
    held_out: DecodedModel,
    data: TrainingData,
    unseen: list[Trajectories],
    solve: SolveAt | None,
    problem: Problem | None,
) -> IntervalModel:
    """Fit a band for each output to the errors of `held_out` on the validation runs and on any `unseen` runs.

    If the equation can be solved quickly, the bands are then widened between the stored times as far as is needed.
    """
    predict, skip = _final_predictor(held_out, metadata), data.selection.hparams.skip_times
    rows = np.arange(min(data.dataset.count("val"), MAX_RUNS))
    inputs = np.vstack([data.dataset.inputs("val")[rows], *(block.inputs for block in unseen)])
    blocks = (block.without_first(skip) for block in chain(data.dataset.blocks("val", rows), unseen))
    start, times = _time_knots(metadata, data)
    by_band = _sampled_errors(sampled_runs(blocks, len(inputs), metadata), predict, metadata, len(inputs))

    scales, groups = metadata.scaling.inputs[: metadata.scaling.n_parameters], _groups(data, inputs)
    features, weights = interval_features(scales, inputs), np.ones(len(inputs))
    if problem and problem.is_simulator and scales:
        usual = problem.sample(Sampling(1, 1, USUAL_INPUTS), "test")
        weights = weights_towards(features, interval_features(scales, problem.without_signals(usual)))
    known = CalibrationRuns(features, groups, weights)
    bands = [fit_band(replace(errors, times=errors.times - start), known, times) for errors in by_band]
    model = IntervalModel(runs=len(np.unique(groups)), inputs=scales, start=start, times=times.tolist(), bands=bands)
    # Runs with their own times already lie between the problem's times.
    if solve and len(times) == len(metadata.times) > 1 and not data.dataset.header.origin.get("own_times"):
        count = min(BETWEEN_RUNS, max(1, MAX_VALUES // (len(times) * model.n_states)))
        between = start + times[:-1] + UNSEEN_FRACTION * np.diff(times)
        with suppress(SolveError):  # The bands of the stored times serve if the solver fails at others.
            runs = solve(inputs[-count:], np.append(data.dataset.header.times[0], between)).without_first(1)
            model = _with_bulges(model, runs, predict(runs))
    return model


def _final_predictor(held_out: DecodedModel, metadata: Metadata) -> PredictRuns:
    """Return a predictor of validation runs whose errors are those expected of the final model on new runs.

    A fold's model has seen fewer runs than the final one, and so errs more. Its prediction is therefore moved towards
    the final model's by the learning curve. What the final model cannot fit either, such as noise, keeps its size.
    """
    if not isinstance(held_out, OutOfFoldModel):
        return partial(_predicted, held_out, metadata)
    final = DecodedModel(held_out.inner, held_out.layout, held_out.data.bases)
    factor = held_out.estimator.learning_curve_factor
    if not metadata.members:  # The other models of a combination have learnt from no ensemble.
        factor *= held_out.estimator.ensemble_factor

    def predict(block: Trajectories) -> np.ndarray:
        unseen, seen = _predicted(held_out, metadata, block), _predicted(final, metadata, block)
        return np.where(np.isnan(seen), unseen, seen + factor * (unseen - seen))

    return predict


def _predicted(decoded: DecodedModel, metadata: Metadata, block: Trajectories) -> np.ndarray:
    """Predict runs at their stored times, as the saved surrogate would."""
    if out_of_fold := history_predictor(decoded):
        return out_of_fold(block)
    if isinstance(decoded.inner, DrivenModel):
        inner = torch.cat([one.states for one in followed(decoded.inner, [block], decoded.points_at_once)])
        return decoded.expanded(inner, torch.tensor(block.filled_times)).numpy()
    if metadata.knots and not (isinstance(decoded, OutOfFoldModel) or decoded.layout):
        return interpolated_states(decoded.inner, metadata.knots, block)
    states = np.empty(block.states.shape)
    TorchSurrogate(decoded).predict_into(states, block.inputs, block.filled_times, None, None)
    return states


def _time_knots(metadata: Metadata, data: TrainingData) -> tuple[float, np.ndarray]:
    """Return the time from which the bands count, and the knots of their time factors."""
    times, start = np.array(metadata.times), metadata.times[0]
    if metadata.signal_names:  # Histories have their own steps, so the knots are quantiles of their ages.
        sample = data.selection.sample
        ages = band_times(sample, metadata)[sample.present]
        times, start = np.quantile(ages, np.linspace(0, 1, sample.times.shape[1]), method="nearest"), 0.0
    times = np.unique(times - start)
    return start, times[np.unique(np.linspace(0, len(times) - 1, MAX_TIMES).round().astype(int))]


def _groups(data: TrainingData, inputs: np.ndarray) -> np.ndarray:
    """Number the runs with these inputs, giving imported runs that nearly repeat each other one number."""
    if isinstance(data, TransformedData) and data.folds is not None:
        return data.groups[: len(inputs)]
    if data.has_signals or data.header.input_bounds or data.header.grid:
        return np.arange(len(inputs))
    # A few groups are recognised only beside the others, so the training runs take part.
    return run_groups(np.vstack([inputs, data.sample.inputs]))[: len(inputs)]


def weights_towards(features: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Weight runs so that their mean squared distance from the centre of the box is that of the `usual` features.

    A simulator's runs may crowd towards the faces of the box, where errors are largest, so unweighted they would
    overstate the errors of usual inputs. The weights are an exponential tilting, and never favour the faces.
    """
    excess = np.square(features).sum(axis=1) - np.square(usual).sum(axis=1).mean()

    def tilted_mean(tilt: float) -> float:
        return float(np.average(excess, weights=np.exp(-tilt * (excess - excess.min()))))

    if tilted_mean(0) <= 0:
        return np.ones(len(features))
    tilt = brentq(tilted_mean, 0, MAX_TILT) if tilted_mean(MAX_TILT) < 0 else MAX_TILT
    return np.exp(-tilt * (excess - excess.min()))


def _sampled_errors(
    blocks: Iterable[Trajectories], predict: PredictRuns, metadata: Metadata, n_runs: int
) -> Iterator[BandErrors]:
    """Predict the runs, and yield for each band a random sample of its errors."""
    edges = np.cumsum([0, *output_sizes(metadata).values()])
    edges = edges[np.unique(np.linspace(0, len(edges) - 1, MAX_BANDS + 1).round().astype(int))]
    firsts, sizes = edges[:-1].tolist(), np.diff(edges).tolist()
    points_per_run = np.clip(ALL_POINTS // len(sizes), MIN_POINTS, MAX_POINTS) / n_runs
    rng, done, has_negative = np.random.default_rng(0), 0, np.zeros(edges[-1], bool)
    samples: list[list[tuple[np.ndarray, ...]]] = [[] for _ in sizes]
    for block in blocks:
        predicted, times = predict(block), band_times(block, metadata)
        has_negative |= (block.states < 0).any(axis=(0, 1))
        for first, size, sample in zip(firsts, sizes, samples, strict=True):
            total = times.size * size
            chosen = rng.choice(total, min(total, int(np.ceil(points_per_run * len(block)))), replace=False)
            run, time, value = np.unravel_index(np.sort(chosen), (*times.shape, size))
            own = predicted[run, time, first + value]
            errors = np.abs(own - block.states[run, time, first + value])
            sample.append(tuple(column[np.isfinite(errors)] for column in (done + run, times[run, time], own, errors)))
        done += len(block)
    for first, size, sample in zip(firsts, sizes, samples, strict=True):
        runs, times, predicted, errors = map(np.concatenate, zip(*sample, strict=True))
        yield BandErrors(runs, times, predicted, errors, size, not has_negative[first : first + size].any())


def _with_bulges(model: IntervalModel, runs: Trajectories, predicted: np.ndarray) -> IntervalModel:
    """Widen each band inside each gap until it holds on these runs, which have one time in each gap."""
    features = interval_features(model.inputs, runs.inputs)
    gaps, fractions = gaps_of(np.array(model.times), runs.times[0] - model.start)
    bands = []
    for band, place in model.places():
        own = predicted[:, :, place]
        widths = band.quantile(BETWEEN_LEVEL) * band.scales(features, gaps, fractions, own)
        scores = np.nan_to_num(np.abs(own - runs.states[:, :, place]) / widths.clip(1e-290))
        lacking = (np.quantile(scores, BETWEEN_LEVEL, axis=(0, 2)) - 1).clip(0, 1e30)
        straight = np.array(band.time_factors[:-1]) + fractions * np.diff(band.time_factors)
        bulges = lacking * straight / (4 * fractions * (1 - fractions))
        bands.append(band.model_copy(update={"bulges": [float(f"{bulge:.3g}") for bulge in bulges]}))
    return model.model_copy(update={"bands": bands})

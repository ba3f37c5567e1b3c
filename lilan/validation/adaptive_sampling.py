"""Adaptive sampling for hparams.rounds: solve new trajectories where the error estimate is large."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from data_gen.base.processes import available_cores
from data_gen.sets.dataset import Trajectories
from lilan.nets.error_network import trajectory_error_features
from lilan.validation.calibration import Calibrator

ADDED_FRACTION = 0.125  # Each round adds this fraction of the training trajectories, so that their solves stay cheap.
CANDIDATES = 32  # This many inputs are estimated for each that is solved, since an estimate costs far less.
GREED = 3  # A candidate's odds grow as this power of its estimate. Taking only the largest would crowd one spot.


def solve_where_uncertain(calibrator: Calibrator, source: Any, step: int) -> Trajectories:
    """Draw candidate inputs, and solve a random few of them, preferring those whose error estimate is large."""
    model, rng = calibrator.decoded.inner, np.random.default_rng([calibrator.seed, 2, step])
    network, record, _ = replace(calibrator, steps=calibrator.steps // 3).uncalibrated()
    count, selection = max(1, round(ADDED_FRACTION * calibrator.data.count)), calibrator.data.selection
    sampling = replace(source.sampling.unseen(count, step).of(CANDIDATES * count), method="sobol")
    inputs, times = source.problem.sample(sampling, "train"), selection.header.times[selection.hparams.skip_times :]
    few_times = torch.tensor(times[:: 1 + len(times) // 32])
    means = [
        network(trajectory_error_features(model, record, block, few_times, model(block, few_times))).mean(dim=1)
        for block in torch.tensor(inputs).split(256)
    ]
    estimates = torch.cat(means).numpy()
    odds = (estimates / float(estimates.max())) ** GREED + 1e-12
    return source.solve(inputs[rng.choice(len(inputs), count, replace=False, p=odds / odds.sum())], available_cores())

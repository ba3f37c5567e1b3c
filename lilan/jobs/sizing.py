"""Adapt the defaults to many inputs, to few runs and to signals. Values that the user gave stay as they are."""

import logging
from collections.abc import Mapping

import numpy as np

from data_gen.problems.base import Problem
from data_gen.sets.generate import FEW_INPUTS
from lilan.jobs.settings import Settings
from lilan.nets.architecture import GRU
from lilan.scaling.error_measure import MIN_TRAJECTORIES

GROWTH_POWER = 2.6  # The number of training trajectories grows as this power of the number of inputs.
MAX_TRAJECTORIES = 32_768  # It stops growing here, which limits the time and memory that the data takes.
MANY_INPUTS = 20  # This many inputs get at least the values below, and fewer inputs get interpolated values.
FOR_MANY_INPUTS = {
    "data.val": 256,
    "data.test": 512,
    "data.calibration": 256,
    "hparams.width": 96,
    "hparams.front_width": 64,
    "hparams.front_time_width": 64,
    "hparams.batch_size": 384,
    "hparams.steps": 24_000,
}
# With few runs, the data limits the accuracy, so a small network suffices. Teacher samples allow a high learning rate.
FOR_FEW_RUNS = {"width": 48, "latent": 16, "depth": 3, "steps": 7000, "learning_rate": 3e-2, "momentum": 0.95}
SMOOTH_FACTOR = 2.5  # If no fold networks are trained, the steps are multiplied by this, which takes about as long.
FOR_SIGNALS = {"width": 48, "latent": 24, "depth": 2, "learning_rate": 1.2e-2, "momentum": 0.95}
SIGNAL_STEPS = {"default": 45_000, "best": 200_000}
FEW_RUNS, FEW_RUNS_FRACTION = 400, 0.25  # Up to this many training histories need only this fraction of the steps.
GRU_FRACTION = 0.25  # A GRU gets this fraction of the steps, since each of its steps takes much longer.
BATCH_TIMES = 2048  # A batch of histories holds about this many times in all, so that a step's cost is constant.
DECODED_FRACTION = 0.25  # Only this fraction of those times is decoded and enters the loss, which saves time.
MIN_BATCH, MAX_BATCH = 8, 64  # A batch holds this many histories, however long they are.


def sized_for_inputs(settings: Settings, problem: Problem | None) -> Settings:
    """Raise the number of trajectories and the network's size for an equation with many inputs."""
    count = 0 if problem is None or problem.grid else int(np.sum(np.ptp(problem.corners, axis=0) > 0))
    if count <= FEW_INPUTS or settings.hparams.name == "paper":
        return settings
    flat, weight = settings.flat(), min(1.0, (count - FEW_INPUTS) / (MANY_INPUTS - FEW_INPUTS))
    wanted = {key: round(flat[key] + weight * (top - flat[key])) for key, top in FOR_MANY_INPUTS.items() if flat[key]}
    wanted["data.train"] = min(2 ** round(np.log2(1024 * (count / FEW_INPUTS) ** GROWTH_POWER)), MAX_TRAJECTORIES)
    changes = {key: value for key, value in wanted.items() if key in settings.defaulted and value > flat[key]}
    if "data.train" in changes:
        logging.getLogger("lilan").info("With %d inputs, data.train is %d.", count, changes["data.train"])
    return settings.changed(changes)


def sized_for_runs(settings: Settings) -> Settings:
    if settings.hparams.name != "default":
        return settings
    has_default_steps = "hparams.steps" in settings.defaulted
    return _with_defaults(settings, FOR_FEW_RUNS | ({"smooth_factor": SMOOTH_FACTOR} if has_default_steps else {}))


def sized_for_signals(settings: Settings, n_times: int, n_runs: int) -> Settings:
    """Choose a batch size that suits the histories' length. If even a small batch is too large, take fewer steps."""
    preset, batch_size = settings.hparams.name, min(max(round(BATCH_TIMES / n_times), MIN_BATCH), MAX_BATCH)
    wanted: dict[str, float] = {"batch_size": batch_size}
    wanted["times_per_trajectory"] = max(8, round(DECODED_FRACTION * n_times))
    if preset in SIGNAL_STEPS:
        fraction = min(1.0, max(0.1, 1.1 * BATCH_TIMES / (batch_size * n_times)))
        fraction *= FEW_RUNS_FRACTION if n_runs <= FEW_RUNS else 1
        fraction *= GRU_FRACTION if settings.baseline.network == GRU else 1
        wanted |= FOR_SIGNALS | {"steps": round(fraction * SIGNAL_STEPS[preset])}
    elif preset == "smoke":  # All validation runs calibrate the error estimate, so there must be enough of them.
        smoke = {"hparams.batch_size": batch_size, "data.val": max(settings.data.val, MIN_TRAJECTORIES)}
        settings = settings.changed({key: value for key, value in smoke.items() if key not in settings.given})
    return _with_defaults(settings, wanted)


def _with_defaults(settings: Settings, hparams: Mapping[str, float]) -> Settings:
    """Set those of these hyperparameters that neither the user nor a preset has fixed."""
    values = {f"hparams.{name}": value for name, value in hparams.items()}
    return settings.changed({key: value for key, value in values.items() if key in settings.defaulted})

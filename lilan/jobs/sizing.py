"""Adapt the defaults to many inputs, to few runs and to signals. Values that the user gave stay as they are."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from data_gen.problems.base import Problem
from data_gen.sets.generate import FEW_INPUTS
from data_gen.sets.records import SHORT_RECORD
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
# Each layer feeds a nonlinearity back once more. After 2000 steps on the Silverbox's training record, this size
# was 0.24 mV off on the held-out end. An earlier one of four layers was 0.31 mV off.
FOR_RECORDS = {"width": 24, "latent": 40, "layers": 8, "depth": 2, "learning_rate": 1.2e-2, "momentum": 0.95}
RECORD_STEPS = {"default": 6000, "best": 60_000}
LONG_RECORD = 50_000  # A shorter record than this many samples gets fewer steps, by the root of its length.
RECORD_BATCH_TIMES, MIN_RECORD_BATCH = 4096, 4  # A batch holds about this many times, in at least so many windows.
RECORD_DECODED_FRACTION = 0.5  # This fraction of a window's scored times enters the loss, since neighbours are alike.
# A short record gets an ensemble of networks of this size, with so many steps each at 1024 samples and more by the root
# of its length. Larger ones did worse in cross-validation on blocks of the cascaded tanks' training record.
FOR_SHORT_RECORDS = FOR_SIGNALS | {"width": 12, "latent": 8, "layers": 4, "rate_width": 8, "depth": 1}
SHORT_RECORD_STEPS, SHORT_BATCH_TIMES = {"default": 600, "best": 2400}, 1024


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


def is_short_record(plan: Mapping[str, Any]) -> bool:
    return sum(map(sum, plan["stretches"])) < SHORT_RECORD


def sized_for_record(settings: Settings, plan: Mapping[str, Any]) -> Settings:
    """Size the batches to a record's windows, and the training to its length. `plan` is from the data set's origin."""
    preset, window, samples = settings.hparams.name, plan["window"], sum(map(sum, plan["stretches"]))
    batch_size = min(max(round(RECORD_BATCH_TIMES / window), MIN_RECORD_BATCH), MAX_BATCH)
    wanted: dict[str, Any] = {"batch_size": batch_size, "loss": "squared"}
    wanted["times_per_trajectory"] = max(8, round(RECORD_DECODED_FRACTION * (window - plan["burn_in"])))
    if is_short_record(plan):
        wanted["batch_size"] = max(round(SHORT_BATCH_TIMES / window), MIN_RECORD_BATCH)
        if preset in SHORT_RECORD_STEPS:
            wanted |= FOR_SHORT_RECORDS | {"steps": round(SHORT_RECORD_STEPS[preset] * (samples / 1024) ** 0.5)}
    elif preset in RECORD_STEPS:
        fraction = min(1.0, (samples / LONG_RECORD) ** 0.5, 1.1 * RECORD_BATCH_TIMES / (batch_size * window))
        fraction *= GRU_FRACTION if settings.baseline.network == GRU else 1
        wanted |= FOR_RECORDS | {"steps": round(fraction * RECORD_STEPS[preset])}
    # These keys have one value in every preset, which is not marked as a default.
    fixed = {f"hparams.{name}": wanted[name] for name in ("batch_size", "loss") if preset == "smoke" or name == "loss"}
    settings = settings.changed({key: value for key, value in fixed.items() if key not in settings.given})
    return _with_defaults(settings, wanted)


def _with_defaults(settings: Settings, hparams: Mapping[str, Any]) -> Settings:
    """Set those of these hyperparameters that neither the user nor a preset has fixed."""
    values = {f"hparams.{name}": value for name, value in hparams.items()}
    return settings.changed({key: value for key, value in values.items() if key in settings.defaulted})

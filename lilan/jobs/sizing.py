"""Other defaults for many inputs, and for few runs. Values that the user gave stay as they are."""

import logging

import numpy as np

from data_gen.problems.base import Problem
from data_gen.sets.generate import FEW_INPUTS
from lilan.jobs.settings import Settings, parse_settings
from lilan.nets.architecture import GRU
from lilan.scaling.error_measure import LEAST_TRAJECTORIES

GROWTH = 2.6  # the power of the number of inputs, with which the count of trajectories grows
MOST_TRAJECTORIES = 32_768
# What 20 inputs get at least. Fewer get a value in between.
FOR_MANY = {
    "data.val": 256,
    "data.test": 512,
    "data.calibration": 256,
    "hparams.width": 96,
    "hparams.front_width": 64,
    "hparams.front_time_width": 64,
    "hparams.batch_size": 384,
    "hparams.steps": 24_000,
}
MANY = 20
# The error of few runs is far above the network's own, so it can be small. Its teacher's runs bear a high rate.
FOR_RUNS = {"width": 48, "latent": 16, "depth": 3, "steps": 7000, "learning_rate": 3e-2, "momentum": 0.95}
SMOOTH_FACTOR = 2.5  # on the steps, where no folds are trained: they would have taken as long
DEFAULTS = {"width": 48, "latent": 24, "depth": 2, "learning_rate": 1.2e-2, "momentum": 0.95}
STEPS = {"default": 45_000, "best": 200_000}
FEW_RUNS, FEW_RUNS_SHARE = 400, 0.25  # up to so many training runs need only this share of the steps
GRU_SHARE = 0.25  # of the steps, since each takes so much longer
BATCH_TIMES, DECODED_SHARE = 2048, 0.25  # the times of a batch's runs together, and the share that is decoded
FEWEST_RUNS, MOST_RUNS = 8, 64  # of a batch


def sized_for_inputs(settings: Settings, problem: Problem | None) -> Settings:
    count = 0 if problem is None or problem.grid else int(np.sum(np.ptp(problem.corners, axis=0) > 0))
    if settings.step or count <= FEW_INPUTS or settings.hparams.name == "paper":
        return settings
    flat, config = settings.flat(), settings.model_dump(mode="json")
    share = min(1.0, (count - FEW_INPUTS) / (MANY - FEW_INPUTS))
    wanted = {key: round(flat[key] + share * (value - flat[key])) for key, value in FOR_MANY.items() if flat[key]}
    wanted["data.train"] = min(2 ** round(np.log2(1024 * (count / FEW_INPUTS) ** GROWTH)), MOST_TRAJECTORIES)
    changes = {key: value for key, value in wanted.items() if key in settings.defaulted and value > flat[key]}
    for key, value in changes.items():
        group, name = key.split(".")
        config[group][name] = value
    if "data.train" in changes:
        logging.getLogger("lilan").info("With %d inputs, data.train is %d.", count, changes["data.train"])
    return parse_settings(config)


def sized_for_runs(settings: Settings) -> Settings:
    if settings.hparams.name != "default":
        return settings
    changes = {name: value for name, value in FOR_RUNS.items() if f"hparams.{name}" in settings.defaulted}
    if {"hparams.steps", "hparams.smooth_factor"} <= settings.defaulted:
        changes["smooth_factor"] = SMOOTH_FACTOR
    return settings.model_copy(update={"hparams": settings.hparams.model_copy(update=changes)})


def sized_for_signals(settings: Settings, n_times: int, n_runs: int) -> Settings:
    """A batch holds about as many times however long the runs are. Where even a few hold more, the steps are fewer."""
    hparams = settings.hparams
    batch_size = min(max(round(BATCH_TIMES / n_times), FEWEST_RUNS), MOST_RUNS)
    wanted: dict[str, float] = {
        "batch_size": batch_size,
        "times_per_trajectory": max(8, round(DECODED_SHARE * n_times)),
    }
    defaulted = {key.removeprefix("hparams.") for key in settings.defaulted}
    if hparams.name in STEPS:
        share = min(1.0, max(0.1, 1.1 * BATCH_TIMES / (batch_size * n_times)))
        if n_runs <= FEW_RUNS:
            share *= FEW_RUNS_SHARE
        if settings.baseline.network == GRU:
            share *= GRU_SHARE
        wanted |= DEFAULTS | {"steps": round(share * STEPS[hparams.name])}
    elif hparams.name == "smoke" and "hparams.batch_size" not in settings.given:
        defaulted.add("batch_size")
    data = settings.data
    if hparams.name == "smoke" and "data.val" not in settings.given:  # all of which calibrate the bound
        data = data.model_copy(update={"val": max(data.val, LEAST_TRAJECTORIES)})
    changes = {name: value for name, value in wanted.items() if name in defaulted}
    return settings.model_copy(update={"hparams": hparams.model_copy(update=changes), "data": data})

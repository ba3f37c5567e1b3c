"""Other defaults for many inputs, and for few runs. Values that the user gave stay as they are."""

import logging

import numpy as np

from data_gen.problems.base import Problem
from data_gen.sets.generate import FEW_INPUTS
from lilan.jobs.settings import Settings, parse_settings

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


def sized_for(settings: Settings, problem: Problem | None) -> Settings:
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

"""The settings under which a model learns the mean of a random simulator's noisy outputs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from data_gen.sets.dataset import Header, Trajectories
from data_gen.simulators.noise import Noise
from lilan.training.settings import FitConfig

# One in this many noisy runs decides when a network stops. More would leave fewer to learn from, and fewer would stop
# it by chance.
STOPPING_EVERY = 6


def noisy_outputs(header: Header) -> list[str]:
    """Return the names of the outputs that are learnt as a mean."""
    noise = Noise.of(header.origin)
    return noise.noisy if noise else []


def with_noisy_scales(config: FitConfig, noisy: Sequence[str]) -> FitConfig:
    """Scale the noisy outputs linearly unless the user has chosen a scale, since the mean of a logarithm is too low.

    Nor does the clock follow fronts unless the user asks for that, since their times are random too.
    """
    given = config.scaling.states
    if noisy and config.hparams.front_clock == "auto":
        config = config.with_hparams(front_clock=False)
    if not noisy or (isinstance(given, str) and given != "auto"):
        return config
    states = dict.fromkeys(noisy, "linear") | (given if isinstance(given, dict) else {})
    return replace(config, scaling=config.scaling.model_copy(update={"states": states}))


def with_squared_loss(config: FitConfig, noisy: Sequence[str]) -> FitConfig:
    """Replace the default loss if any output is noisy, since its absolute errors would learn the median."""
    return config.with_hparams(loss="squared") if noisy and config.hparams.loss == "mixed" else config


def with_stopping_runs(runs: Trajectories) -> dict[str, Trajectories]:
    """Split noisy runs for early stopping, without which a network would go on to learn their noise."""
    held = np.arange(len(runs)) >= len(runs) - max(1, len(runs) // STOPPING_EVERY)
    return {"train": runs[~held] if len(runs) > 1 else runs, "val": runs[held]}

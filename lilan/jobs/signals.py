"""The settings of a job with signals: what it refuses, and its own defaults."""

import re

from data_gen.base.errors import InputError
from lilan.jobs.settings import Settings
from lilan.nets.architecture import GRU
from lilan.scaling.error_measure import LEAST_TRAJECTORIES

ONLY_WITH = re.compile(r"data\.(shortest|longest)_step|hparams\.(layers|rate_width)")
ONLY_WITHOUT = re.compile(
    r"symmetry\.|scaling\.time|data\.(calibration|folds)"
    r"|hparams\.(exponential_clock|front_|interpolate|corner_share|fold_share|penalty|teacher|smooth_)"
)
NEUTRAL = {"clock": True, "rounds": 0, "time_stride": 1, "skip_times": 0}  # the hparams that must stay as they are
DEFAULTS = {"width": 48, "latent": 24, "depth": 2, "learning_rate": 1.2e-2, "momentum": 0.95}
STEPS = {"default": 45_000, "best": 200_000}
FEW_RUNS, FEW_RUNS_SHARE = 400, 0.25  # up to so many training runs need only this share of the steps
GRU_SHARE = 0.25  # of the steps, since each takes so much longer
BATCH_TIMES, DECODED_SHARE = 2048, 0.25  # the times of a batch's runs together, and the share that is decoded
FEWEST_RUNS, MOST_RUNS = 8, 64  # of a batch


def check_without_signals(settings: Settings) -> None:
    if settings.baseline.network == GRU:
        raise InputError("baseline=gru follows signals, and there are none here. Choose another baseline.")
    if keys := sorted(filter(ONLY_WITH.match, settings.given)):
        raise InputError(f"{keys[0]} is for signals, and there are none here. Leave it out.")


def check_with_signals(settings: Settings) -> None:
    baseline, hparams = settings.baseline, settings.hparams
    if baseline.network not in ("lilan", GRU):
        raise InputError(f"baseline={baseline.name} cannot take signals. Use baseline=gru, or leave it out for LiLaN.")
    if baseline.network == "lilan" and settings.variant.name != "full":
        raise InputError(
            f"variant={settings.variant.name} cannot take signals, whose states share one latent. Use full."
        )
    if hparams.name == "paper":
        raise InputError("the paper has no settings for signals. Choose another preset of hparams.")
    changed = [f"hparams.{name}" for name, value in NEUTRAL.items() if getattr(hparams, name) != value]
    if keys := sorted([*changed, *filter(ONLY_WITHOUT.match, settings.given)]):
        raise InputError(f"{keys[0]} means nothing with signals, whose runs are learnt whole. Leave it out.")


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

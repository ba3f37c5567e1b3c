"""Refuse the keys and models that a kind of job cannot use."""

import re

from data_gen.base.errors import InputError
from lilan.jobs.kind import JobKind
from lilan.jobs.settings import Settings
from lilan.nets.architecture import GRU

ONLY_WITH = re.compile(r"data\.(shortest|longest)_step|hparams\.(layers|rate_width)")
ONLY_WITHOUT = re.compile(
    r"symmetry\.|scaling\.time|data\.calibration"
    r"|hparams\.(exponential_clock|front_|interpolate|corner_share|penalty|teacher|smooth_)"
)
NEUTRAL = {"clock": True, "rounds": 0, "time_stride": 1, "skip_times": 0}  # the hparams that must stay as they are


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


def check_keys(settings: Settings, kind: JobKind) -> None:
    """Raise an InputError that names the first setting which this kind of job cannot use."""
    _check_budget(settings, kind)
    (check_with_signals if kind.has_signals else check_without_signals)(settings)


def _check_budget(settings: Settings, kind: JobKind) -> None:
    if kind.source != "simulator":
        if settings.data.runs and kind.source == "equation":
            raise InputError(f"data.runs is a Simulator's budget, and {settings.problem.name} is none. Use data.train.")
        return
    unused = {f"data.{key}" for key in ("train", "val", "test", "calibration", "solver")}
    if not kind.has_signals:
        unused.add("data.own_times")
    if keys := sorted(unused & settings.given) or (settings.hparams.rounds and ["hparams.rounds"]):
        raise InputError(f"{keys[0]} is not for a Simulator, whose whole budget is data.runs. Leave it out.")

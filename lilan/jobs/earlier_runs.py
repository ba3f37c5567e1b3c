"""A run that an earlier lilan began keeps that lilan's defaults when it is resumed."""

from typing import Any

from lilan.jobs.config import IN_EARLIER_RUNS, compose_settings
from lilan.jobs.settings import Settings, parse_settings

CHOICES = ("problem.name", "hparams.name", "baseline.name")
RETUNED = ("hparams", "data", "symmetry")


def with_earlier_defaults(settings: Settings, stored: dict[str, Any]) -> Settings:
    """Each value that is today's default gives way to the one in the run's flat config."""
    flat = settings.flat()
    if settings.step or any(flat[key] != stored.get(key) for key in CHOICES):
        return settings
    choices = [f"{key.partition('.')[0]}={flat[key]}" for key in CHOICES]
    choices += [f"variant={settings.variant.name}"] * settings.variant.chosen
    choices += ["data.path=unknown"] * (settings.problem.name == "data")
    config, defaults = settings.model_dump(mode="json"), compose_settings(choices).flat()
    kept = IN_EARLIER_RUNS | stored
    if any(flat[key] != defaults[key] for key in ("hparams.steps", "hparams.epochs")):
        kept = {key: value for key, value in kept.items() if key not in ("hparams.steps", "hparams.epochs")}
    for key, value in kept.items():
        group, _, name = key.partition(".")
        if group in RETUNED and key != "data.path" and key in flat and flat[key] == defaults[key]:
            config[group][name] = value
    return parse_settings(config)

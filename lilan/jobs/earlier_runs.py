"""A run that an earlier lilan began keeps that lilan's defaults when it is resumed."""

from typing import Any

from data_gen.base.errors import InputError
from lilan.jobs.config import BUDGET_KEYS, IN_EARLIER_RUNS, compose_settings
from lilan.jobs.settings import Settings, parse_settings

NEWEST_KEY = "test"  # A run whose config lacks this key was begun by an earlier lilan.
CHOICES = ("problem.name", "hparams.name", "baseline.name")
RETUNED = ("hparams.", "data.", "symmetry.")


def with_earlier_defaults(settings: Settings, stored: dict[str, Any]) -> Settings:
    """Replace each value that is today's default by the one that the run's flat config stores."""
    flat = settings.flat()
    if settings.step or any(flat[key] != stored.get(key) for key in CHOICES):
        return settings
    at_default = _keys_at_default(settings)
    if not at_default.issuperset(BUDGET_KEYS):  # A budget that the user gives replaces both keys.
        at_default -= set(BUDGET_KEYS)
    config = settings.model_dump(mode="json")
    for key, value in (IN_EARLIER_RUNS | stored).items():
        if key in at_default and key.startswith(RETUNED) and key != "data.path":
            group, _, name = key.partition(".")
            config[group][name] = value
    return parse_settings(config)


def _keys_at_default(settings: Settings) -> set[str]:
    flat = settings.flat()
    choices = [f"{key.removesuffix('.name')}={flat[key]}" for key in CHOICES]
    if settings.variant.chosen:
        choices.append(f"variant={settings.variant.name}")
    if settings.problem.name == "data":
        choices.append("data.path=unknown")
    try:
        defaults = compose_settings(choices).flat()
    except InputError:  # One of the choices is a config of the user's own.
        return set(settings.defaulted)
    return {key for key in flat if key in defaults and flat[key] == defaults[key]}

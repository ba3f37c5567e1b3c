"""Launch a study's jobs, each distinct one only once."""

from collections.abc import Sequence
from dataclasses import replace

from lilan.jobs.config import compose_settings
from lilan.jobs.folder import deciding_values
from lilan.jobs.settings import Settings
from lilan.sweeps.launch import Launcher, Outcome, short_hash


def run_jobs(launcher: Launcher, jobs: Sequence[list[str]]) -> list[Outcome]:
    """Run the jobs, each of which is a list of overrides, and return their outcomes in the same order."""
    composed = [compose_settings(overrides) for overrides in jobs]
    names = [_folder_name(settings) for settings in composed]
    unique = dict(zip(names, jobs, strict=True))
    outcomes = launcher.run(unique, dict(zip(names, composed, strict=True)))
    by_name = dict(zip(unique, outcomes, strict=True))
    # A shared job may have been launched under other words for the same settings.
    return [replace(by_name[name], overrides=overrides) for name, overrides in zip(names, jobs, strict=True)]


def _folder_name(settings: Settings) -> str:
    """Name a job's folder by the settings that decide its result, so that studies share their common jobs."""
    key = short_hash([repr(pair) for pair in deciding_values(settings).items()], 10)
    return f"{settings.label}-{key}" if settings.test else f"{settings.label}-{key}-pilot"

"""The search of `sweep=optuna`, which puts Optuna's ask-and-tell interface around the launcher.

Hydra's own Optuna plugin is not used: it pins Optuna 2, and one NaN ends its sweep.
"""

from typing import Any

import optuna
from hydra.core.override_parser.types import Override
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import TrialState
from sqlalchemy import URL
from sqlalchemy.exc import SQLAlchemyError

from data_gen.base.errors import InputError, first_line
from lilan.jobs.applicability import is_refused
from lilan.jobs.config import parse_overrides
from lilan.jobs.settings import Settings
from lilan.sweeps.launch import Launcher, Outcome, read_outcome


def search(launcher: Launcher, settings: Settings, fixed: list[str], swept: list[Override]) -> list[Outcome]:
    """Run trials until the study has `sweep.trials` of them. Those that a kill left running are resumed first."""
    given = {line.partition("=")[0] for line in fixed}
    usable = [key for key in settings.sweep.space if key not in given and not is_refused(settings, key)]
    ready_made = parse_overrides([f"{key}={settings.sweep.space[key]}" for key in usable])
    space = {override.get_key_element(): _distribution(override) for override in [*ready_made, *swept]}
    study = _open_study(launcher, settings)

    def job(trial: Any) -> tuple[str, list[str]]:
        return f"trial-{trial.number}", [*fixed, *(f"{key}={value}" for key, value in trial.params.items())]

    pending: list[Any] = study.get_trials(states=[TrialState.RUNNING])
    while pending or len(study.trials) < settings.sweep.trials:
        if not pending:
            # The seed includes the count, so that a resumed search does not draw its first trials again.
            study.sampler = optuna.samplers.TPESampler(seed=(settings.seed + len(study.trials)) % 2**32)
            count = min(launcher.at_once, settings.sweep.trials - len(study.trials))
            pending = [study.ask(space) for _ in range(count)]
        for trial, outcome in zip(pending, launcher.run(dict(map(job, pending))), strict=True):
            state = TrialState.COMPLETE if outcome.metrics else TrialState.FAIL
            study.tell(trial.number, outcome.metrics.get("val/relative_error"), state)
        pending = []
    return [read_outcome(overrides, launcher.folder / name) for name, overrides in map(job, study.trials)]


def _open_study(launcher: Launcher, settings: Settings) -> optuna.Study:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    file = launcher.folder.resolve() / "optuna.db"
    storage = settings.sweep.storage or URL.create("sqlite", database=str(file)).render_as_string()
    name = file.parent.name
    try:
        if settings.overwrite and name in optuna.get_all_study_names(storage):
            optuna.delete_study(study_name=name, storage=storage)
        return optuna.create_study(storage=storage, study_name=name, direction="minimize", load_if_exists=True)
    except (SQLAlchemyError, ImportError) as error:
        raise InputError(
            f"cannot open the search's storage ({first_line(error)}). Check sweep.storage and {file}."
        ) from None


def _distribution(override: Override) -> BaseDistribution:
    values: Any = override.value()
    if override.is_interval_sweep():
        kind = IntDistribution if isinstance(values.start, int) and isinstance(values.end, int) else FloatDistribution
        return kind(values.start, values.end, log="log" in values.tags)
    if not override.is_sweep_override():
        raise InputError(f"the search space gives {override.key_or_group} one value. Use choice(...) or interval(...).")
    return CategoricalDistribution(list(override.sweep_string_iterator()))

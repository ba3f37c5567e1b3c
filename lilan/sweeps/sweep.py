"""The sweep of `lilan train -m`: a grid or a search, which ends in a ranked table."""

import itertools
import math
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Override

from data_gen.base.errors import InputError
from lilan.jobs.config import compose_settings, parse_overrides
from lilan.jobs.folder import RUNS
from lilan.jobs.search_path import is_flag
from lilan.sweeps.launch import Launcher, Outcome, is_for_hydra, job_name, short_hash
from lilan.tables import markdown, write_csv

MAX_JOBS = 10_000  # A grid of more jobs is refused, since it is probably a mistake in a range.
SWEEP_KEYS = ("run_dir", "resume", "overwrite", "sweep")
MODEL_KEYS = ("hparams", "variant", "baseline")  # A sweep over these compares models itself, so no job may select.


def run_sweep(arguments: Sequence[str]) -> str:
    """Run the sweep, and return its ranked table with the command that reproduces the best run."""
    overrides = parse_overrides(arguments)
    swept = [override for override in overrides if override.is_sweep_override()]
    flags = [line for line in arguments if is_flag(line)]
    lines = [*flags, *(str(override.input_line) for override in overrides if not override.is_sweep_override())]
    for_hydra = [line for line in lines if is_for_hydra(line)]
    fixed = [line for line in lines if line not in for_hydra and not line.lstrip("+~").startswith(SWEEP_KEYS)]
    grid = [override for override in swept if override.is_discrete_sweep()]
    choices = [_choices(override) for override in grid]
    if math.prod(map(len, choices)) > MAX_JOBS:
        raise InputError(f"the sweep has more than {MAX_JOBS:,} combinations. List fewer values.")
    first_choices = [options[0] for options in choices]
    settings = compose_settings([*(line for line in lines if line not in for_hydra), *first_choices])

    identity = [*fixed, *(str(override.input_line) for override in swept)]
    named = next((o.value() for o in overrides if o.key_or_group == "hydra.sweep.dir"), None) or settings.run_dir
    default = RUNS / f"{settings.sweep.name}-{settings.problem.name}-{short_hash(identity)}"
    folder = Path(str(named or default)).expanduser()
    if settings.sweep.name == "grid" and len(grid) < len(swept):
        raise InputError("a grid cannot list the values of an interval. Give values, or add sweep=optuna.")
    launcher = Launcher(folder, [*flags, *for_hydra], settings.overwrite, folder.resolve().name)
    compares_models = settings.sweep.name == "optuna" or any(one.key_or_group.startswith(MODEL_KEYS) for one in swept)
    if compares_models and settings.select == "auto" and not settings.problem.is_builtin:
        fixed.append("select=false")
    if settings.sweep.name == "optuna":
        from lilan.sweeps.search import search

        outcomes = search(launcher, settings, fixed, swept)
    else:
        outcomes = launcher.run({job_name(own): [*fixed, *own] for own in itertools.product(*choices)})
    return _ranking(outcomes, fixed, folder)


def _choices(override: Override) -> list[str]:
    values = itertools.islice(override.sweep_string_iterator(), MAX_JOBS + 1)
    return [f"{override.get_key_element()}={value}" for value in values]


def _ranking(outcomes: list[Outcome], fixed: list[str], folder: Path) -> str:
    ranked = sorted(outcomes, key=lambda outcome: outcome.validation_error)
    shown = ("val/relative_error", "test/relative_error", "parameters", "train_seconds")
    rows = []
    for rank, outcome in enumerate(ranked, start=1):
        row: dict[str, Any] = {"rank": rank if outcome.metrics else None}
        row |= dict(override.split("=", 1) for override in outcome.overrides if override not in fixed)
        row |= {key: outcome.metrics.get(key) for key in shown}
        rows.append(row | {"status": outcome.status})
    with_folders = [row | {"folder": one.folder.path.name} for row, one in zip(rows, ranked, strict=True)]
    write_csv(folder / "ranking.csv", with_folders)
    if not ranked[0].metrics:
        raise InputError(f"every job of the sweep in {folder} failed. The first: {ranked[0].failure}")
    table = markdown([row | {"status": str(row["status"])[:60]} for row in rows])
    return (
        f"{table}\nRanked by validation error; saved as {folder / 'ranking.csv'}\nBest run: {ranked[0].folder.path}\n"
        f"Reproduce it with: {shlex.join(['lilan', 'train', *ranked[0].overrides])}"
    )

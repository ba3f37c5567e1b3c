"""Running a study's jobs: first short pilots, which choose rates and measure paces, and then the jobs themselves."""

import math
from collections.abc import Sequence
from dataclasses import replace

from lilan.jobs.config import compose_settings
from lilan.jobs.folder import deciding_values
from lilan.studies.cells import Cell, merged, problem_cells
from lilan.studies.definition import Series, Study
from lilan.sweeps.launch import Launcher, Outcome, short_hash

LEAST_STEPS = 8
RATE = "hparams.learning_rate="
Results = dict[Cell, Outcome]


def run_study(study: Study, problems: Sequence[str], given: Sequence[str], launcher: Launcher) -> Results:
    cells = [cell for problem in problems for cell in problem_cells(study, problem, given)]
    attempts = _attempts(study, _run_pilots(study, cells, launcher))
    # A rate that suits a short run can diverge in a long one, so a job that fails tries the next best.
    results: Results = {}
    while waiting := [cell for cell in cells if attempts[cell] and (cell not in results or results[cell].failure)]:
        results.update(zip(waiting, _run(launcher, [attempts[cell].pop(0) for cell in waiting]), strict=True))
    return results


def _run_pilots(study: Study, cells: list[Cell], launcher: Launcher) -> dict[Cell, list[Outcome]]:
    # A problem's series take turns, so that a change in the machine's speed falls on all alike.
    turns = [(cell, turn, job) for cell in cells for turn, job in enumerate(_pilots(cell, study.series[cell.series]))]
    pilots = [(cell, job) for cell, _, job in sorted(turns, key=lambda item: (item[0].problem, item[1]))]
    tried: dict[Cell, list[Outcome]] = {cell: [] for cell in cells}
    for (cell, _), outcome in zip(pilots, _run(launcher, [job for _, job in pilots]), strict=True):
        if outcome.metrics:
            tried[cell].append(outcome)

    return tried


def _attempts(study: Study, tried: dict[Cell, list[Outcome]]) -> dict[Cell, list[list[str]]]:
    """The overrides of each cell's job, at its best rate first."""
    attempts = {}
    for cell in tried:
        first = next(other for other in tried if other.problem == cell.problem)
        budget = []
        if study.equal_time and tried[cell] and tried[first]:
            steps = round(first.steps * _seconds_per_step(tried[first]) / _seconds_per_step(tried[cell]))
            budget = [f"hparams.steps={max(LEAST_STEPS, steps)}"]
        rates = [[rate] for rate in _ranked_rates(tried[cell])] or [[]]
        attempts[cell] = [merged(cell.overrides, rate, budget) for rate in rates]

    return attempts


def _pilots(cell: Cell, series: Series) -> list[list[str]]:
    steps = max(LEAST_STEPS, math.ceil(series.pilot * cell.steps))
    short = [f"hparams.steps={steps}", "hparams.validations=1", "logger=csv", "logger.report=false"]
    return [merged(cell.overrides, [*short, f"{RATE}{rate}"]) for rate in series.rates]


def _ranked_rates(pilots: list[Outcome]) -> list[str]:
    ranked = sorted(pilots, key=lambda pilot: pilot.metrics["val/relative_error"])
    return [line for pilot in ranked for line in pilot.overrides if line.startswith(RATE)]


def _seconds_per_step(pilots: list[Outcome]) -> float:
    """The least, since whatever else the machine does can only add to it."""
    return min(pilot.metrics["train_seconds"] / pilot.metrics["steps"] for pilot in pilots)


def _run(launcher: Launcher, jobs: list[list[str]]) -> list[Outcome]:
    """A job's folder is named after what decides its result, so studies share the jobs that they have in common."""
    composed = [compose_settings(overrides) for overrides in jobs]
    keys = [short_hash([repr(pair) for pair in deciding_values(settings).items()], 10) for settings in composed]
    names = [f"{settings.label}-{key}" for settings, key in zip(composed, keys, strict=True)]
    unique = dict(zip(names, jobs, strict=True))
    outcomes = dict(zip(unique, launcher.run(unique, dict(zip(names, composed, strict=True))), strict=True))
    # A shared job may have been launched under other words for the same settings.
    return [replace(outcomes[name], overrides=overrides) for name, overrides in zip(names, jobs, strict=True)]

"""Run a study: first its pilots, then each series' job, and then that job again with other seeds or sizes."""

from collections.abc import Sequence
from dataclasses import replace

from lilan.studies.cells import Cell, merged, problem_cells
from lilan.studies.definition import Study
from lilan.studies.jobs import run_jobs
from lilan.studies.tuning import Tuning, tune
from lilan.sweeps.launch import Launcher, Outcome

CLOSE_FACTOR = 2  # Two errors within this factor are too close for one seed to rank, so both get further seeds.
Results = dict[Cell, Outcome]


def run_study(study: Study, problems: Sequence[str], given: Sequence[str], launcher: Launcher) -> Results:
    """Tune and run every job of the study on these problems, and return the outcomes in the study's order."""
    cells = [cell for problem in problems for cell in problem_cells(study, problem, given)]
    results = _run_series(study, tune(study, cells, launcher), launcher)
    repeats = _other_seeds(study, results) | _other_sizes(study, results)
    results.update(zip(repeats, run_jobs(launcher, list(repeats.values())), strict=True))

    def place(cell: Cell) -> tuple[int, float]:
        return cells.index(replace(cell, seed=None, size=1)), cell.size

    return {cell: results[cell] for cell in sorted(results, key=place)}


def _run_series(study: Study, tunings: list[Tuning], launcher: Launcher) -> Results:
    """Run each series in full. A pilot's best rate can diverge in a long run, so a failed job tries the next best."""
    attempts = {}
    for tuning in tunings:
        choices = [pilot.choice for pilot in tuning.of_best_sizes] or [[]]
        attempts[tuning.cell] = [_job(study, tuning, choice) for choice in choices]
    results: Results = {}
    waiting = list(attempts)
    while waiting:
        outcomes = run_jobs(launcher, [attempts[cell].pop(0) for cell in waiting])
        results.update(zip(waiting, outcomes, strict=True))
        waiting = [cell for cell in waiting if results[cell].failure and attempts[cell]]

    # Short runs favour a high rate and a low momentum. So a tuned series also runs in full with the default ones.
    tuned = [tuning for tuning in tunings if tuning.series.tune]
    outcomes = run_jobs(launcher, [_job(study, tuning, tuning.sizes) for tuning in tuned])
    for tuning, outcome in zip(tuned, outcomes, strict=True):
        results[tuning.cell] = min(results[tuning.cell], outcome, key=lambda one: one.validation_error)
    return results


def _job(study: Study, tuning: Tuning, choice: list[str]) -> list[str]:
    budget = [f"hparams.steps={tuning.steps}"] if study.equal_time else []
    return merged(tuning.cell.overrides, choice, budget)


def _other_seeds(study: Study, results: Results) -> dict[Cell, list[str]]:
    errors = {cell: outcome.metrics["test/relative_error"] for cell, outcome in results.items() if outcome.metrics}
    errors = {cell: error for cell, error in errors.items() if study.series[cell.series].takes_steps}
    jobs = {}
    for cell, error in errors.items():
        others = [errors[other] for other in errors if other.problem == cell.problem and other != cell]
        if any(one / CLOSE_FACTOR <= error <= one * CLOSE_FACTOR for one in others):
            for seed in study.close_seeds:
                jobs[replace(cell, seed=seed)] = merged(results[cell].overrides, [f"seed={seed}"])
    return jobs


def _other_sizes(study: Study, results: Results) -> dict[Cell, list[str]]:
    jobs = {}
    for cell, outcome in results.items():
        for size in study.sizes:
            count = max(1, round(size * cell.plain.parameters))
            if outcome.metrics and size != 1:
                jobs[replace(cell, size=size)] = merged(outcome.overrides, [f"hparams.parameters={count}"])
    return jobs

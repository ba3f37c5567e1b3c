"""From a study's definition to finished training jobs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from lilan.jobs.config import compose_settings
from lilan.jobs.data import prepare_data
from lilan.jobs.folder import deciding_values
from lilan.jobs.launch import Launcher, Outcome, short_hash
from lilan.nets.build import count_parameters
from lilan.studies.definition import Series, Study
from lilan.training.design import design_architecture, design_scaling, symmetry_uses
from lilan.training.selection import Selection

LEAST_STEPS = 8


@dataclass(frozen=True)
class Cell:
    """One job of a study."""

    problem: str
    series: str
    x: int | None
    overrides: list[str]
    steps: int  # of the problem's plain run
    outcome: Outcome | None = None


def run_study(study: Study, problems: Sequence[str], given: list[str], launcher: Launcher) -> list[Cell]:
    """`given` are the user's overrides, which yield only to those that define a series."""
    cells = [
        cell
        for problem in problems
        for cell in _cells(study, problem, _merged([f"problem={problem}"], study.overrides, given))
    ]
    pilots = {id(cell): _pilots(cell, study.series[cell.series]) for cell in cells}
    done = iter(_run(launcher, [overrides for jobs in pilots.values() for overrides in jobs]))
    tried = {
        key: [outcome for outcome in (next(done) for _ in jobs) if outcome.metrics] for key, jobs in pilots.items()
    }

    pace = {
        key: min(o.metrics["train_seconds"] / o.metrics["steps"] for o in outcomes)
        for key, outcomes in tried.items()
        if outcomes
    }
    finals = []
    for cell in cells:
        chosen = []
        if tried[id(cell)]:
            best = min(tried[id(cell)], key=lambda outcome: outcome.metrics["val/relative_error"])
            chosen = [line for line in best.overrides if line.startswith("hparams.learning_rate=")]
        first = next(other for other in cells if other.problem == cell.problem)
        if study.equal_time and id(cell) in pace and id(first) in pace:
            chosen.append(f"hparams.steps={max(LEAST_STEPS, round(first.steps * pace[id(first)] / pace[id(cell)]))}")
        finals.append(_merged(cell.overrides, chosen))
    return [replace(cell, outcome=outcome) for cell, outcome in zip(cells, _run(launcher, finals), strict=True)]


def _cells(study: Study, problem: str, common: list[str]) -> list[Cell]:
    settings = compose_settings(common)
    data = prepare_data(settings)
    selection = Selection(data, settings.hparams)
    sample, count = selection.sample(), len(selection.rows["train"])
    uses = symmetry_uses(settings.symmetry, data.header.grid, settings.baseline)
    scaling = design_scaling(selection, sample, settings.scaling, uses)
    default = design_architecture(
        scaling, settings.hparams, settings.variant.name, settings.baseline, count, sample.times.shape[1]
    )

    values: list[int | None] = [*study.values_by_problem.get(problem, study.values)] or [None]
    if study.x == "trajectories":
        values = list(dict.fromkeys(min(value or count, count) for value in values))
    cells = []
    for name, series in study.series.items():
        if series.needs_symmetry and not (data.header.grid and data.header.grid.symmetries):
            continue
        for x in values:
            own = [line.format(x=x, parameters=count_parameters(default)) for line in series.overrides]
            own = [line for line in own if line != f"hparams.trajectories={count}"]
            base = (
                [line for line in common if not line.startswith("variant=")]
                if any(line.startswith("baseline=") for line in own)
                else common
            )
            cells.append(Cell(problem, name, x, _merged(base, own), settings.hparams.total_steps(count)))
    return cells


def _pilots(cell: Cell, series: Series) -> list[list[str]]:
    short = [
        f"hparams.steps={max(LEAST_STEPS, math.ceil(series.pilot * cell.steps))}",
        "hparams.validations=1",
        "logger=csv",
        "logger.report=false",
    ]
    return [_merged(cell.overrides, [*short, f"hparams.learning_rate={rate}"]) for rate in series.rates]


def _run(launcher: Launcher, jobs: list[list[str]]) -> list[Outcome]:
    """A job's folder is named after what decides its result, so studies share the jobs that they have in common."""
    names = []
    for overrides in jobs:
        settings = compose_settings(overrides)
        names.append(f"{settings.label}-{short_hash([repr(pair) for pair in deciding_values(settings).items()], 10)}")
    unique = dict(zip(names, jobs, strict=True))
    outcomes = dict(zip(unique, launcher.run(unique), strict=True))
    return [outcomes[name] for name in names]


def _merged(*groups: Sequence[str]) -> list[str]:
    """Later overrides replace earlier ones of the same key."""
    return list({line.partition("=")[0]: line for group in groups for line in group}.values())

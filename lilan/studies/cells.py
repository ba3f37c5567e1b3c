"""Expand a study's definition into the overrides of its jobs."""

from collections.abc import Sequence
from dataclasses import dataclass

from lilan.jobs.config import compose_settings
from lilan.jobs.data import prepare_data
from lilan.jobs.definition import define_job
from lilan.jobs.search_path import is_flag
from lilan.jobs.settings import Settings
from lilan.nets.architecture import Architecture
from lilan.nets.build import count_parameters
from lilan.studies.definition import Series, Study
from lilan.training.trajectories.selection import Selection
from lilan.transforms.training_data import TrainingData, TransformedData


@dataclass(frozen=True)
class PlainRun:
    """The sizes of a problem's run with no series' overrides, to which the series are matched."""

    steps: int
    parameters: int  # This leaves out a front's clock, which every method gets in addition.
    states: int


@dataclass(frozen=True)
class Cell:
    """One job of a study, before pilots have tuned it."""

    problem: str
    series: str
    x: int | None
    overrides: tuple[str, ...]
    plain: PlainRun
    seed: int | None = None  # This is set if the cell repeats another with a further seed.
    size: float = 1  # A cell may repeat another with this multiple of its parameters.


def problem_cells(study: Study, problem: str, given: Sequence[str]) -> list[Cell]:
    """List a study's jobs on one problem. The user's `given` overrides yield only to those that define a series."""
    common = merged([f"problem={problem}", "select=false"], study.overrides, given)
    settings, selection, architecture = _untrained(compose_settings(common))
    count, without_front = len(selection.rows["train"]), architecture.model_copy(update={"front_marks": 0})
    plain = PlainRun(
        steps=settings.hparams.total_steps(count),
        parameters=count_parameters(without_front),
        states=len(selection.header.state_names),
    )

    values: list[int | None] = [*study.values_by_problem.get(problem, study.values)] or [None]
    if study.x == "trajectories":
        values = list(dict.fromkeys(min(value or count, count) for value in values))
    cells = []
    for name, series in study.series.items():
        if not _applies(series, selection):
            continue
        base = common
        if any(line.startswith("baseline=") for line in series.overrides):
            base = [line for line in common if not line.startswith("variant=")]
        for x in values:
            own = [
                line.replace("{x}", str(x)).replace("{parameters}", str(plain.parameters)) for line in series.overrides
            ]
            own = [line for line in own if line != f"hparams.trajectories={count}"]  # Studies then share the plain run.
            cells.append(Cell(problem, name, x, tuple(merged(base, own)), plain))
    return cells


def architecture_of(settings: Settings) -> Architecture:
    return _untrained(settings)[2]


def _untrained(settings: Settings) -> tuple[Settings, Selection, Architecture]:
    job, dataset = define_job(settings), prepare_data(settings)
    if job.kind.is_transformed:
        settings = job.settings
        data: TrainingData = TransformedData(dataset, settings.fit_config, job.kind.is_cross_validated, None)
    else:
        data = TrainingData(dataset, settings.fit_config, holds_back=False)
    return settings, data.selection, data.setup(settings.fit_config).design()[0]


def _applies(series: Series, selection: Selection) -> bool:
    grid = selection.header.grid
    if series.needs_symmetry and not (grid and grid.symmetries):
        return False
    return len(selection.header.state_names) >= series.least_states


def merged(*groups: Sequence[str]) -> list[str]:
    """Merge lists of overrides, so that a later one replaces an earlier one. Steps and epochs count as one key."""
    by_key = {}
    for group in groups:
        for line in group:
            key = line if is_flag(line) else line.partition("=")[0].replace(".epochs", ".steps")
            by_key[key] = line
    return list(by_key.values())

"""From a study's definition to the overrides of its jobs."""

from collections.abc import Sequence
from dataclasses import dataclass

from lilan.jobs.config import compose_settings
from lilan.jobs.data import prepare_data
from lilan.jobs.search_path import is_flag
from lilan.nets.build import count_parameters
from lilan.studies.definition import Study
from lilan.training.trajectories.design import design
from lilan.training.trajectories.selection import Selection


@dataclass(frozen=True)
class Cell:
    """One row of a study's table."""

    problem: str
    series: str
    x: int | None
    overrides: tuple[str, ...]
    steps: int  # of the problem's plain run


def problem_cells(study: Study, problem: str, given: Sequence[str]) -> list[Cell]:
    """`given` are the user's overrides, which yield only to those that define a series."""
    common = merged([f"problem={problem}"], study.overrides, given)
    settings = compose_settings(common)
    selection = Selection(prepare_data(settings), settings.hparams)
    count, grid = len(selection.rows["train"]), selection.header.grid
    parameters = count_parameters(design(selection, settings.recipe)[0])

    values: list[int | None] = [*study.values_by_problem.get(problem, study.values)] or [None]
    if study.x == "trajectories":
        values = list(dict.fromkeys(min(value or count, count) for value in values))
    cells = []
    for name, series in study.series.items():
        if series.needs_symmetry and not (grid and grid.symmetries):
            continue
        is_baseline = any(line.startswith("baseline=") for line in series.overrides)
        base = [line for line in common if not (is_baseline and line.startswith("variant="))]
        for x in values:
            own = [line.replace("{x}", str(x)).replace("{parameters}", str(parameters)) for line in series.overrides]
            own = [line for line in own if line != f"hparams.trajectories={count}"]  # the plain run, which is shared
            cells.append(Cell(problem, name, x, tuple(merged(base, own)), settings.hparams.total_steps(count)))
    return cells


def merged(*groups: Sequence[str]) -> list[str]:
    """Later overrides replace earlier ones of the same key. Steps and epochs are one key, the budget."""
    lines = [line for group in groups for line in group]
    keyed = {line if is_flag(line) else line.partition("=")[0].replace(".epochs", ".steps"): line for line in lines}
    return list(keyed.values())

"""The measurements that a study adds to its finished jobs: their prediction times, and their errors at unseen times."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from data_gen.sets.views import MergedSplits
from lilan.benchmark.driver import Measurement
from lilan.benchmark.tradeoff import tradeoff
from lilan.jobs.config import compose_settings
from lilan.jobs.data import prepare_data
from lilan.jobs.definition import Job, define_job
from lilan.scaling.error_measure import relative_errors
from lilan.studies.cells import Cell
from lilan.studies.runner import Results
from lilan.surrogate.load import load
from lilan.surrogate.scalars import over_time
from lilan.surrogate.surrogate import Surrogate

ROWS = 64  # This many test trajectories are solved again, which is enough for a mean and takes little time.


@dataclass
class Costs:
    """The seconds that each job's surrogate takes for one trajectory, and the measurements of each problem's solver."""

    networks: dict[Cell, float] = field(default_factory=dict)
    solvers: dict[str, list[Measurement]] = field(default_factory=dict)  # Each list starts with the quickest setting.


def measure_costs(results: Results) -> Costs:
    """Time each job's predictions and its problem's solver. All those of one problem take turns in this process."""
    costs = Costs()
    for name, job, surrogates in _by_problem(results):
        logging.getLogger("lilan").info("Timing the predictions for %s", name)
        data = prepare_data(job.settings, job.problem)
        timed = MergedSplits(data) if job.kind.is_transformed and not job.kind.has_signals else data
        by_folder = {results[cell].folder.path.name: surrogate for cell, surrogate in surrogates.items()}
        networks, costs.solvers[name] = tradeoff(by_folder, job.problem, timed, job.settings.hparams.skip_times)
        costs.networks |= {cell: networks[results[cell].folder.path.name].seconds_each for cell in surrogates}
    return costs


def errors_between_times(results: Results) -> dict[Cell, float]:
    """Return each job's relative error halfway between the stored times, where no method was trained or tested."""
    errors = {}
    for name, job, surrogates in _by_problem(results):
        settings, problem = job.settings, job.problem
        if problem is None or problem.is_simulator:  # A simulator has no runs to spare.
            continue
        logging.getLogger("lilan").info("Solving %s between its times", name)
        inputs = prepare_data(settings, problem).inputs("test")[:ROWS]
        stored = problem.times[settings.hparams.skip_times :]
        times = (stored[1:] + stored[:-1]) / 2
        truth = problem.solve(inputs, times)
        for cell, surrogate in surrogates.items():
            predicted = surrogate.predict(inputs, times, out_of_range="ignore")
            errors[cell] = float(np.nanmean(relative_errors(predicted, truth)))
    return errors


def _by_problem(results: Results) -> Iterator[tuple[str, Job, dict[Cell, Surrogate]]]:
    """Yield each problem's name, the definition of its first finished job, and the surrogates of all finished ones."""
    done = {cell: compose_settings(outcome.overrides) for cell, outcome in results.items() if outcome.metrics}
    for name in dict.fromkeys(cell.problem for cell in done):
        cells = [cell for cell in done if cell.problem == name]
        surrogates = {
            cell: over_time(load(results[cell].folder.path, done[cell].baseline.own_network)) for cell in cells
        }
        yield name, define_job(done[cells[0]]), surrogates

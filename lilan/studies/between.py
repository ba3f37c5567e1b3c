"""A surrogate's error halfway between the stored times, where no method has seen or been tested on anything."""

import logging

import numpy as np

from lilan.jobs.config import compose_settings
from lilan.jobs.data import prepare_data
from lilan.jobs.definition import define_job
from lilan.scaling.error_measure import relative_errors
from lilan.studies.cells import Cell
from lilan.studies.runner import Results
from lilan.surrogate.load import load

ROWS = 64  # This many test trajectories are solved again, which is enough for a mean and takes little time.


def errors_between_times(results: Results) -> dict[Cell, float]:
    """Return each job's relative error between the stored times. A simulator has no runs to spare, and is skipped."""
    errors = {}
    done = {cell: outcome for cell, outcome in results.items() if outcome.metrics}
    for name in dict.fromkeys(cell.problem for cell in done):
        cells = [cell for cell in done if cell.problem == name]
        job = define_job(compose_settings(done[cells[0]].overrides))
        settings, problem = job.settings, job.problem
        if problem is None or problem.is_simulator:
            continue
        logging.getLogger("lilan").info("Solving %s between its times", name)
        inputs = prepare_data(settings, problem).inputs("test")[:ROWS]
        stored = problem.times[settings.hparams.skip_times :]
        times = (stored[1:] + stored[:-1]) / 2
        truth = problem.solve(inputs, times)
        for cell in cells:
            surrogate = load(done[cell].folder.path, compose_settings(done[cell].overrides).baseline.own_network)
            predicted = surrogate.predict(inputs, times, out_of_range="ignore")
            errors[cell] = float(np.nanmean(relative_errors(predicted, truth)))
    return errors

"""What a study's surrogates cost to ask, beside their problem's solver."""

import logging
from dataclasses import dataclass, field, replace

from data_gen.sets.views import MergedSplits
from lilan.benchmark.tradeoff import Point, tradeoff
from lilan.jobs.config import compose_settings
from lilan.jobs.data import prepare_data
from lilan.jobs.definition import define_job
from lilan.studies.cells import Cell
from lilan.studies.runner import Results
from lilan.surrogate.load import load
from lilan.surrogate.surrogate import Surrogate


@dataclass
class Costs:
    networks: dict[Cell, Point] = field(default_factory=dict)
    solvers: dict[str, list[Point]] = field(default_factory=dict)  # by problem, from the quickest setting on


def measure_costs(results: Results) -> Costs:
    """Each job's time to predict, and the solver's. All of one problem take turns in this process."""
    costs = Costs()
    done = {cell: outcome for cell, outcome in results.items() if outcome.metrics}
    for name in dict.fromkeys(cell.problem for cell in done):
        logging.getLogger("lilan").info("Timing the predictions for %s", name)
        cells = [cell for cell in done if cell.problem == name]
        surrogates = {}
        for cell in cells:
            folder = done[cell].folder.path
            surrogate = load(folder, compose_settings(done[cell].overrides).baseline.own_network)
            assert isinstance(surrogate, Surrogate)
            surrogates[folder.name] = surrogate
        job = define_job(compose_settings(done[cells[0]].overrides))
        settings, problem = job.settings, job.problem
        data = prepare_data(settings, problem)
        is_of_runs = job.kind.is_transformed and not job.kind.has_signals
        timed = MergedSplits(data) if is_of_runs else data
        networks, costs.solvers[name] = tradeoff(surrogates, problem, timed, settings.hparams.skip_times)
        costs.networks |= {cell: networks[done[cell].folder.path.name] for cell in cells}
        for cell in cells if is_of_runs else ():  # it was timed on runs that it has seen
            costs.networks[cell] = replace(costs.networks[cell], error=done[cell].metrics["test/relative_error"])
    return costs

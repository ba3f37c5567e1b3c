"""What a study's surrogates cost to ask, beside their problem's solver."""

import logging
from dataclasses import dataclass, field

from lilan.benchmark.tradeoff import Point, tradeoff
from lilan.jobs.config import compose_settings
from lilan.jobs.data import prepare_data, with_problem
from lilan.studies.cells import Cell
from lilan.studies.runner import Results
from lilan.surrogate.load import load
from lilan.surrogate.surrogate import Surrogate


@dataclass
class Costs:
    networks: dict[Cell, Point] = field(default_factory=dict)
    solvers: dict[str, list[Point]] = field(default_factory=dict)  # by problem, from the quickest setting on


def measure_costs(results: Results) -> Costs:
    """In this process, with a problem's contenders taking turns."""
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
        settings, problem = with_problem(compose_settings(done[cells[0]].overrides))
        data = prepare_data(settings, problem)
        networks, costs.solvers[name] = tradeoff(surrogates, problem, data, settings.hparams.skip_times)
        costs.networks |= {cell: networks[done[cell].folder.path.name] for cell in cells}
    return costs

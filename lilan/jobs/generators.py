"""What makes the trajectories of a problem."""

from pathlib import Path

from data_gen.problems.base import Problem
from data_gen.problems.ode import ODEProblem
from data_gen.sets.cache import CachedData
from data_gen.sets.generate import Generator
from data_gen.signals.generate import HistoryGenerator
from data_gen.signals.runs import HistoryRunMaker
from data_gen.simulators.generate import RunMaker
from data_gen.simulators.simulator import Simulator
from lilan.jobs.settings import Settings

SMOKE_RUNS = 24


def trajectory_generator(settings: Settings, problem: Problem) -> CachedData | RunMaker:
    data, folder = settings.data, Path(settings.data_dir).expanduser()
    if isinstance(problem, Simulator):
        runs = data.runs or (SMOKE_RUNS if settings.hparams.name == "smoke" else None)
        pools, checks = data.folds is not None, data.audit > 0
        if problem.signals:
            return HistoryRunMaker(problem, runs, data.sampling, data.seed, pools, data.to_pace(), folder, checks)
        return RunMaker(problem, runs, data.sampling, data.seed, pools, folder, checks)
    if isinstance(problem, ODEProblem) and problem.signals:
        return HistoryGenerator(problem, data.to_sampling(), data.solver, data.to_pace(), data.audit, folder)
    own_times = None if data.own_times == "auto" else data.own_times
    return Generator(problem, data.to_sampling(), data.solver, folder, own_times, data.audit)

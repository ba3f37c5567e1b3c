"""The source of a job with task=step."""

from pathlib import Path

from data_gen.base.errors import InputError
from data_gen.problems.base import Problem
from data_gen.steps.generate import Sources, StepSource
from data_gen.steps.states import read_states
from data_gen.steps.systems import step_system
from lilan.jobs.settings import Settings


def step_source(settings: Settings, problem: Problem) -> StepSource:
    """Return the source of the single steps that the settings describe."""
    step, sampling = settings.step, settings.data.to_sampling()
    assert step is not None
    system = step_system(problem, step.dt, step.flame_T)
    if step.rates and system.refusal:
        raise InputError(system.refusal)
    if sampling.method == "grid":
        raise InputError("task=step draws its states around trajectories, not on a grid. Leave out data.sampling.")
    states = None if step.states is None else read_states(Path(step.states).expanduser(), system)
    sources = Sources(step.trajectories, step.flames, step.flame_T, states)
    return StepSource(system, sampling, sources, Path(settings.data_dir).expanduser(), settings.data.audit)

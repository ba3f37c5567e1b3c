"""Which problems have steps."""

from data_gen.base.errors import InputError
from data_gen.problems.base import Problem, Summed
from data_gen.problems.mechanism import Mechanism
from data_gen.problems.ode import ODEProblem
from data_gen.steps.chemistry import ChemistrySteps
from data_gen.steps.ode import ODESteps
from data_gen.steps.system import StepSystem

FLAME_DT = (1e-7, 2e-6)  # what an explicit flow code takes when it resolves a flame at one atmosphere


def step_system(
    problem: Problem, dt: float | tuple[float, float] | None, unburnt: tuple[float, float] = (300, 500)
) -> StepSystem:
    span = (dt, dt) if isinstance(dt, int | float) else dt
    if problem.is_simulator or problem.choices:
        raise InputError(
            f"a stepper takes neither a Simulator nor a Choice, as {problem.name} has. Use task=trajectory."
        )
    if isinstance(problem, Mechanism):
        if len(problem.parts) > 1 and "phi" not in problem.bounds:
            raise InputError("a stepper takes no ranges in its mixture. Give a fuel and phi, or use task=trajectory.")
        return ChemistrySteps(problem, span or FLAME_DT, unburnt)
    if isinstance(problem, Summed):
        raise InputError(
            f"the states of {problem.name} are sums, which do not decide their own future. Step {problem.parent.name}."
        )
    if problem.derived_names:
        raise InputError(f"a stepper advances only states, and {problem.name} has derived outputs. Leave out outputs=.")
    if not isinstance(problem, ODEProblem):
        raise InputError(
            f"a step is for one cell's ODE or mechanism, and {problem.name} is a PDE. Use task=trajectory."
        )
    if span is None:
        raise InputError(f"the time steps of {problem.name} are not known. Give dt, as in step.dt=[1e-3,1e-1].")
    return ODESteps(problem, span)

"""The equation that a stepper was trained on."""

from typing import Any

from data_gen.problems.base import Problem
from data_gen.problems.mechanism import Mechanism
from lilan.steppers.saved import StepMetadata
from lilan.surrogate.fallback import given_or_builtin, other_problem


def stepped_problem(metadata: StepMetadata, given: Any, remedy: str) -> Problem:
    """The problem that the caller gave, or else the built-in one, once it is seen to have the stepper's columns."""
    problem = given_or_builtin(metadata, given, remedy)
    if metadata.scaling.law.gas:
        fits = (
            isinstance(problem, Mechanism)
            and problem.cells.state_names == metadata.state_names
            and not (problem.constant_volume or problem.uncertain)
        )
    else:
        fits = (problem.input_names, len(problem.state_names)) == (metadata.input_names, len(metadata.state_names))
    if not fits or problem.choices:
        raise other_problem(problem, remedy)
    return problem

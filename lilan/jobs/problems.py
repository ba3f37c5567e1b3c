"""Find the problem that a job's settings name."""

from typing import Any

from data_gen.base.errors import InputError
from data_gen.chemistry.files import check_size
from data_gen.chemistry.mixtures import AIR
from data_gen.problems import builtin_problem, load_problem
from data_gen.problems.base import Problem
from data_gen.problems.mechanism import Mechanism
from lilan.jobs.settings import Settings


def find_problem(settings: Settings) -> Problem:
    """Return the built-in problem, the mechanism or the user's problem that the settings name."""
    name, source = settings.problem.name, settings.problem.source
    given = settings.problem.model_dump(exclude={"name", "source"}, exclude_none=True)
    if name == "mechanism" or "file" in given:
        if settings.step and "file" in given:
            check_size(given["file"])
        return mechanism_of(given)
    problem = load_problem(source) if source else builtin_problem(name)
    if problem is None:
        raise InputError(f"problem={name} has no equation. Use problem=custom problem.source=FILE.py:NAME.")
    return problem.within(**given) if isinstance(problem, Mechanism) else problem


def mechanism_of(choice: dict[str, Any]) -> Mechanism:
    """Build the Mechanism that the keys of problem=mechanism describe."""
    given = {key: value for key, value in choice.items() if value is not None and key not in ("name", "source")}
    if "file" not in given or not {"fuel", "mixture"} & set(given):
        raise InputError("problem=mechanism needs a file and a fuel. Add problem.file=mech.yaml problem.fuel=CH4.")
    if "mixture" in given and given.get("oxidizer") == AIR:  # This is only the config's default.
        del given["oxidizer"]
    return Mechanism(**given)

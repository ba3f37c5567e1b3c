"""Fast neural surrogates of stiff ODEs and PDEs. The names in `__all__` are the public interface."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from data_gen.errors import InputError
    from data_gen.problems.ode import ODEProblem
    from data_gen.problems.pde import PDEProblem
    from lilan.jobs.fit import fit
    from lilan.surrogate.ranges import OutOfRangeWarning
    from lilan.surrogate.surrogate import Surrogate, load

__all__ = ["InputError", "ODEProblem", "OutOfRangeWarning", "PDEProblem", "Surrogate", "fit", "load"]

# Imported on first use: torch and Lightning take seconds, and prediction needs neither.
_HOMES = {
    "InputError": "data_gen.errors",
    "ODEProblem": "data_gen.problems.ode",
    "OutOfRangeWarning": "lilan.surrogate.ranges",
    "PDEProblem": "data_gen.problems.pde",
    "Surrogate": "lilan.surrogate.surrogate",
    "fit": "lilan.jobs.fit",
    "load": "lilan.surrogate.surrogate",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lilan' has no attribute '{name}'")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__

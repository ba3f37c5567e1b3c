"""Fast neural surrogates of stiff ODEs and PDEs. The names in `__all__` are the public interface."""

import importlib
import importlib.machinery
import importlib.util
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # An alias marks a name as exported, for type checkers and editors.
    from data_gen.base.errors import InputError as InputError
    from data_gen.problems.inputs import Choice as Choice
    from data_gen.problems.inputs import Range as Range
    from data_gen.problems.mechanism import Mechanism as Mechanism
    from data_gen.problems.ode import ODEProblem as ODEProblem
    from data_gen.problems.pde import PDEProblem as PDEProblem
    from data_gen.simulators.simulator import Simulator as Simulator
    from lilan.analysis.inference import infer as infer
    from lilan.analysis.sensitivity import sensitivity as sensitivity
    from lilan.jobs.fit import fit as fit
    from lilan.jobs.own_trainer import SurrogateDataModule as SurrogateDataModule
    from lilan.jobs.own_trainer import SurrogateModule as SurrogateModule
    from lilan.steppers.jobs.fit import fit_stepper as fit_stepper
    from lilan.steppers.jobs.fit import refit as refit
    from lilan.steppers.surrogate.stepper import Stepper as Stepper
    from lilan.surrogate.calls import OutOfRangeWarning as OutOfRangeWarning
    from lilan.surrogate.load import load as load
    from lilan.surrogate.signals.stream import Stream as Stream
    from lilan.surrogate.solver import Solver as Solver
    from lilan.surrogate.surrogate import Surrogate as Surrogate

__version__ = "0.5.0"

# Each name is imported on first use, since torch and Lightning take seconds, and prediction needs neither.
_HOMES = {
    "Choice": "data_gen.problems.inputs",
    "InputError": "data_gen.base.errors",
    "Mechanism": "data_gen.problems.mechanism",
    "ODEProblem": "data_gen.problems.ode",
    "OutOfRangeWarning": "lilan.surrogate.calls",
    "PDEProblem": "data_gen.problems.pde",
    "Range": "data_gen.problems.inputs",
    "Simulator": "data_gen.simulators.simulator",
    "Solver": "lilan.surrogate.solver",
    "Stepper": "lilan.steppers.surrogate.stepper",
    "Stream": "lilan.surrogate.signals.stream",
    "Surrogate": "lilan.surrogate.surrogate",
    "SurrogateDataModule": "lilan.jobs.own_trainer",
    "SurrogateModule": "lilan.jobs.own_trainer",
    "fit": "lilan.jobs.fit",
    "fit_stepper": "lilan.steppers.jobs.fit",
    "infer": "lilan.analysis.inference",
    "load": "lilan.surrogate.load",
    "refit": "lilan.steppers.jobs.fit",
    "sensitivity": "lilan.analysis.sensitivity",
}
__all__ = list(_HOMES)


def _bind_our_data_gen() -> None:
    """Import lilan's own data_gen by its path, since a data_gen.py beside the user's script would be found first."""
    ours = Path(__file__).parents[1] / "data_gen" / "__init__.py"
    found = sys.modules.get("data_gen")
    if found is None and (spec := importlib.util.spec_from_file_location("data_gen", ours)) and spec.loader:
        theirs = importlib.machinery.PathFinder.find_spec("data_gen")
        sys.modules["data_gen"] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules["data_gen"])
        if theirs:
            from data_gen.base.user_files import warn_if_hidden

            warn_if_hidden(theirs)
    elif Path(getattr(found, "__file__", None) or "").resolve() != ours.resolve():
        file = getattr(found, "__file__", None) or "data_gen"
        raise ImportError(f"lilan has a package called data_gen, and your {file} has taken that name. Rename yours.")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lilan' has no attribute '{name}'")
    _bind_our_data_gen()
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    """List the public names. In the install for prediction, `help` would fail on those that need the full one."""
    is_full = "torch" in sys.modules or importlib.util.find_spec("torch")
    usable = (name for name, home in _HOMES.items() if is_full or not {"jobs", "analysis"} & set(home.split(".")))
    return [*usable, "__version__"]

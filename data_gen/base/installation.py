"""The libraries that the install for prediction leaves out, and the message for a call that needs one of them."""

import sys
from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from types import FrameType, ModuleType

from data_gen.base.errors import InputError

# These are the modules of the dependencies that pyproject.toml has and install/predict/pyproject.toml lacks.
LEFT_OUT = (
    *("torch", "torchdiffeq", "jaxtyping", "lightning", "tensorboard", "wandb", "onnx", "onnxruntime", "onnxscript"),
    *("hydra", "omegaconf", "yaml", "submitit", "optuna", "sqlalchemy", "threadpoolctl", "tqdm"),
    *("scipy", "h5py", "pandas", "matplotlib", "PIL", "emcee", "corner"),
)
REMEDY = "Run `pip install .` in lilan's checkout, or install its full wheel."


class MissingLibrary(InputError, ModuleNotFoundError):
    """The absence of a library that only the full install has. `name` is the name of its module."""

    @classmethod
    def of(cls, library: str, needed_by: str = "this feature") -> "MissingLibrary":
        error = cls(f"{needed_by} needs the full install of lilan, and {library} is missing. {REMEDY}")
        error.name = library
        return error


@cache
def has_library(name: str) -> bool:
    """Return whether a library is installed, without importing it."""
    return name in sys.modules or find_spec(name) is not None


def check_fallback(library: str, reason: str) -> None:
    """Refuse to fall back from compiled code to a library that is missing. `reason` says why the fallback is needed."""
    if not has_library(library):
        raise MissingLibrary.of(library, f"{reason}. The fallback") from None


class MissingLibraryFinder:
    """An import finder that comes after all others, and so is asked only for modules that are not installed.

    It turns a failed import of lilan's own into `MissingLibrary`, wherever that import stands. Any other code, such as
    a user's problem file, gets Python's usual error.
    """

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None = None, target: ModuleType | None = None) -> None:
        if name in LEFT_OUT and _importer(sys._getframe(1)).startswith(("lilan.", "data_gen.")):
            raise MissingLibrary.of(name)


def _importer(frame: FrameType) -> str:
    """Return the name of the module that has called Python's import machinery, to which `frame` belongs."""
    while frame.f_back and frame.f_code.co_filename == "<frozen importlib._bootstrap>":
        frame = frame.f_back
    return frame.f_globals.get("__name__") or ""

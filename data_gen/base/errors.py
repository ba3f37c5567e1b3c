"""The exceptions that the command line reports without a traceback, and helpers for their messages."""

import signal
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

USER_CODE_NOTE = "Raised by your code"
LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")})
_NOT_THE_USERS = (*LIBRARIES, str(Path(__file__).parents[1]))  # Files in these folders are not the user's code.


class InputError(ValueError):
    """An error in the user's input. Its one-line message says what came, what was expected and what to do."""


class SolveError(InputError):
    """The failure of a solver to reach the last requested time."""


class SimulatorFailed(RuntimeError):
    """The failure of all of a simulator's first runs. The message ends with the traceback of one, from its worker."""


class Stopped(BaseException):
    """The end of training by a signal, after a checkpoint was saved. Like KeyboardInterrupt, it also ends a sweep."""

    def __init__(self, message: str, number: int = signal.SIGTERM) -> None:
        super().__init__(message)
        self.number = number


@contextmanager
def user_code(where: str) -> Iterator[None]:
    """Re-raise an exception from the user's code with its traceback, adding a note on where that code was called."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        files = (frame.f_code.co_filename for frame, _ in traceback.walk_tb(error.__traceback__))
        if any(not file.startswith(_NOT_THE_USERS) for file in files):
            error.add_note(f"{USER_CODE_NOTE} {where}")
        raise


def check_is_file(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"there is no file {path}. Check the path.")


@contextmanager
def readable(path: Path) -> Iterator[None]:
    """Turn whatever exception a library raises for a damaged file into one InputError that names the file."""
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise InputError(
            f"{path} is corrupt, truncated or not a {path.suffix} file ({first_line(error)}). Save it again."
        ) from None


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join the first `most` items with commas for a message, and say how many were left out."""
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def sentence(message: str) -> str:
    """Capitalise a message that was written to follow "warning:", so that it can stand alone."""
    return message[:1].upper() + message[1:]


def first_line(error: BaseException) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0]

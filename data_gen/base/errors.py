"""The errors that end in one line rather than a traceback."""

import signal
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

USER_CODE_NOTE = "Raised by your code"
LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")})
_NOT_THE_USERS = (*LIBRARIES, str(Path(__file__).parents[1]))


class InputError(ValueError):
    """Bad input. The message is one line: what came, what was expected and what to do."""


class SolveError(InputError):
    """A solver could not reach the last time."""


class SimulatorFailed(RuntimeError):
    """The first runs have all raised. The message ends with the traceback of one, from its worker."""


class Stopped(BaseException):
    """A signal ended training, after a checkpoint. Like KeyboardInterrupt, it ends a sweep too."""

    def __init__(self, message: str, number: int = signal.SIGTERM) -> None:
        super().__init__(message)
        self.number = number


@contextmanager
def user_code(where: str) -> Iterator[None]:
    """Let an exception from the user's code through whole, with a note on where it was called."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        files = (frame.f_code.co_filename for frame, _ in traceback.walk_tb(error.__traceback__))
        if any(not file.startswith(_NOT_THE_USERS) for file in files):
            error.add_note(f"{USER_CODE_NOTE} {where}")
        raise


@contextmanager
def readable(path: Path) -> Iterator[None]:
    """Each library has errors of its own for a damaged file."""
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise InputError(
            f"{path} is corrupt, truncated or not a {path.suffix} file ({first_line(error)}). Save it again."
        ) from None


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, for a message."""
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def sentence(message: str) -> str:
    """A message that was written to follow "warning:", to stand alone."""
    return message[:1].upper() + message[1:]


def first_line(error: BaseException) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0]

"""The errors that end in one line rather than a traceback."""

import signal
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

USER_CODE_NOTE = "Raised by your code"


class InputError(ValueError):
    """Bad input. The message is one line: what came, what was expected and what to do."""


class SolveError(InputError):
    """A solver could not reach the last time."""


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
        error.add_note(f"{USER_CODE_NOTE} {where}")
        raise


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, for a message."""
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def first_line(error: BaseException) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0]

"""One call of a user's function, in the process that makes it."""

import subprocess
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from data_gen.base.errors import first_line
from data_gen.simulators.results import BadResult, Result, checked_result


@dataclass(frozen=True)
class Call:
    """The arguments of one run."""

    values: dict[str, Any]  # This is the `p` that the function gets.
    times: np.ndarray
    state_names: list[str] | None
    signals: dict[str, np.ndarray] | None = None


@dataclass(frozen=True)
class Failure:
    """The reason why a run has no result."""

    kind: str  # It is "raised", "nonsense", "crashed" or "timed out".
    reason: str  # It is a clause that can follow "the run failed, since".
    traceback: str = ""


@dataclass(frozen=True)
class Outcome:
    """The result or the failure of one run. It carries its call, so it cannot be taken for another run's."""

    call: Call
    seconds: float
    result: Result | None = None
    failure: Failure | None = None
    program_status: int | None = None  # If the function raised an external program's failure, this is its exit status.

    def check_is_of(self, call: Call) -> None:
        ours, theirs = ([one.times, *(one.signals or {}).values()] for one in (self.call, call))
        if self.call.values != call.values or not np.array_equal(ours, theirs):
            raise RuntimeError(f"the run at {call.values} was answered with the result of {self.call.values}")


def outcome_of(simulate: Callable[..., Any], call: Call) -> Outcome:
    """Call the user's function. Whatever it raises or returns becomes a checked result or a failure."""
    arguments: list[Any] = [dict(call.values), call.times.copy()]
    if call.signals:
        arguments.append({name: values.copy() for name, values in call.signals.items()})
    started = time.monotonic()
    try:
        returned = simulate(*arguments)
    except BaseException as error:  # This includes sys.exit.
        frames = error.__traceback__.tb_next if error.__traceback__ else None  # Start at the user's function.
        text = "".join(traceback.format_exception(type(error), error, frames))
        failure = Failure("raised", f"it raised {type(error).__name__}: {first_line(error)[:200]}", text)
        return Outcome(call, time.monotonic() - started, failure=failure, program_status=_program_status(error))
    seconds = time.monotonic() - started
    try:
        result = checked_result(returned, call.times, call.state_names)
        if call.signals:
            result = result.under(call.times, np.column_stack(list(call.signals.values())))
        return Outcome(call, seconds, result)
    except BadResult as fault:
        reason = str(fault)
    except Exception as error:  # An object of the user's may raise anything when it is read.
        reason = f"its result cannot be read ({first_line(error)[:200]})"
    return Outcome(call, seconds, failure=Failure("nonsense", reason))


def _program_status(error: BaseException) -> int | None:
    for candidate in (error, error.__cause__, error.__context__):
        if isinstance(candidate, subprocess.CalledProcessError):
            return candidate.returncode
    return None

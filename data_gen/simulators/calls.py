"""One call of a user's function, in the process that makes it."""

import hashlib
import json
import subprocess
import time
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from data_gen.base.errors import first_line
from data_gen.simulators.results import BadResult, Result, checked_result
from data_gen.simulators.steady import steady_result


@dataclass(frozen=True)
class Call:
    """The arguments of one run."""

    values: dict[str, Any]  # This is the `p` that the function gets.
    times: np.ndarray
    state_names: list[str] | None
    signals: dict[str, np.ndarray] | None = None
    is_steady: bool = False  # If true, the function gets no times.
    replicate: int = 0  # This tells apart a random simulator's runs at the same inputs.
    seed: int | None = None  # A stochastic simulator gets this as p["seed"].
    is_random: bool = False  # If true, the worker reseeds its random generators even for its first run.

    @property
    def signal_array(self) -> np.ndarray | None:
        """The signals as one array (T, n_signals)."""
        return np.column_stack(list(self.signals.values())) if self.signals else None

    @property
    def point(self) -> str:
        return point_key(self.values, self.times, self.signal_array, self.replicate)

    @property
    def name(self) -> str:
        """A name that only equal calls share. It is the point's key, a hyphen and a hash of the times."""
        return f"{self.point}-{_hash(np.asarray(self.times, float).tobytes())[:8]}"


def point_key(
    values: Mapping[str, Any], times: np.ndarray | None, signals: np.ndarray | None, replicate: int = 0
) -> str:
    """Hash what decides a run. The times only count under signals. Files are named by it, so it must never change."""
    history = b"" if signals is None else np.column_stack([np.asarray(times), signals]).astype(float).tobytes()
    return _hash(json.dumps([list(values.items()), replicate]).encode() + history)[:24]


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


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
    random_state: str = ""  # If the run drew from a generator that was not reseeded, this is a hash of its first state.

    def check_is_of(self, call: Call) -> None:
        ours, theirs = ([one.times, *(one.signals or {}).values()] for one in (self.call, call))
        if self.call.values != call.values or not np.array_equal(ours, theirs):
            raise RuntimeError(f"the run at {call.values} was answered with the result of {self.call.values}")


def outcome_of(simulate: Callable[..., Any], call: Call) -> Outcome:
    """Call the user's function. Whatever it raises or returns becomes a checked result or a failure."""
    arguments: list[Any] = [dict(call.values)] if call.is_steady else [dict(call.values), call.times.copy()]
    if call.seed is not None:
        arguments[0]["seed"] = call.seed
    if call.signals:
        arguments.append({name: values.copy() for name, values in call.signals.items()})
    started = time.monotonic()
    try:
        returned = simulate(*arguments)
    except BaseException as error:  # This includes sys.exit.
        frames = error.__traceback__.tb_next if error.__traceback__ else None  # Start at the user's function.
        text = "".join(traceback.format_exception(type(error), error, frames))
        reason = f"it raised {type(error).__name__}: {first_line(error)[:200]}"
        if isinstance(error, KeyError) and error.args == ("seed",):
            reason += ". Only a Simulator with stochastic=True gets that key"
        failure = Failure("raised", reason, text)
        return Outcome(call, time.monotonic() - started, failure=failure, program_status=_program_status(error))
    seconds = time.monotonic() - started
    try:
        if call.is_steady:
            return Outcome(call, seconds, steady_result(returned, call.state_names))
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

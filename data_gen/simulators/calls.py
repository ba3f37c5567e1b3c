"""One call of a user's function, in the process that makes it."""

import functools
import io
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from data_gen.base.errors import first_line
from data_gen.simulators.results import Nonsense, Result, checked_result

_CACHED_FUNCTION = type(functools.cache(len))


@dataclass(frozen=True)
class Call:
    values: dict[str, Any]  # the `p` that the function gets
    times: np.ndarray
    state_names: list[str] | None
    signals: dict[str, np.ndarray] | None = None


@dataclass(frozen=True)
class Failure:
    kind: str  # raised, nonsense, crashed or timed out
    reason: str  # a clause
    traceback: str = ""


@dataclass(frozen=True)
class Outcome:
    """How one run ended: with a result, or with a failure."""

    seconds: float
    result: Result | None = None
    failure: Failure | None = None


def outcome_of(simulate: Callable[..., Any], call: Call) -> Outcome:
    arguments: list[Any] = [dict(call.values), call.times.copy()]
    if call.signals:
        arguments.append({name: values.copy() for name, values in call.signals.items()})
    started = time.monotonic()
    try:
        returned = simulate(*arguments)
    except BaseException as error:  # sys.exit too
        frames = error.__traceback__.tb_next if error.__traceback__ else None  # from the user's function on
        text = "".join(traceback.format_exception(type(error), error, frames))
        failure = Failure("raised", f"it raised {type(error).__name__}: {first_line(error)[:200]}", text)
        return Outcome(time.monotonic() - started, failure=failure)
    seconds = time.monotonic() - started
    try:
        result = checked_result(returned, call.times, call.state_names)
        if call.signals:
            result = result.under(call.times, np.column_stack(list(call.signals.values())))
        return Outcome(seconds, result)
    except Nonsense as fault:
        return Outcome(seconds, failure=Failure("nonsense", str(fault)))
    except Exception as error:  # an object of the user's may raise anything when it is read
        return Outcome(seconds, failure=Failure("nonsense", f"its result cannot be read ({first_line(error)[:200]})"))


class _Pickler(cloudpickle.Pickler):
    """A cached function would go by its name, which a worker cannot look up in a script or a notebook."""

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, _CACHED_FUNCTION) and item.__module__.startswith(("__main__", "lilan_user_")):
            return _cached, (item.__wrapped__, item.cache_parameters())
        return super().reducer_override(item)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)


def pickled(function: Callable[..., Any]) -> bytes:
    buffer = io.BytesIO()
    _Pickler(buffer).dump(function)
    return buffer.getvalue()

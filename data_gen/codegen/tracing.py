"""Tracing a Python function into an expression graph, by calling it on symbols that record what is done to them.

A function that branches on a symbol is called once for each execution path, and the results are merged.
"""

import dis
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import FrameType, TracebackType
from typing import Any

import numpy as np

from data_gen.base.errors import first_line
from data_gen.codegen.formulas import where
from data_gen.codegen.graph import Graph, Value
from data_gen.codegen.paths import Path, Untraceable, current_path
from data_gen.codegen.stand_ins import StandIns
from data_gen.codegen.traced_values import Traced, TracedArray, value_of

MAX_PATHS = 1024  # The limit on execution paths. It admits ten independent `if`s, each of which doubles the calls.
# A symbol never causes these exceptions, so a call on numbers would raise them at the same place.
_ON_NUMBERS_TOO = (NameError, KeyError, ZeroDivisionError, ImportError, StopIteration, GeneratorExit)
_NOT_WATCHED = {"numpy", "scipy", *sys.stdlib_module_names}


def symbols(values: Sequence[Value], moves: bool) -> np.ndarray:
    array = np.empty(len(values), object)
    array[:] = [Traced(value, moves) for value in values]
    return array.view(TracedArray)


def trace(graph: Graph, function: Callable[..., Any], arguments: Callable[[], Sequence[Any]]) -> list[Value]:
    """Return the flattened result of `function(*arguments())` as graph nodes. A path that raises gives NaN."""
    try:
        accepting = StandIns().of(function)
    except RecursionError:
        raise Untraceable("the objects that it uses are nested too deeply") from None
    paths, operations, errors = 0, 0, []

    def explore(planned: list[bool]) -> list[Value] | None:
        """Return the merged result of all the paths that begin with the planned decisions."""
        nonlocal paths, operations
        paths += 1
        if paths > MAX_PATHS:
            raise Untraceable(f"there are over {MAX_PATHS} ways through its branches; np.where needs none")
        path, result = Path(graph, planned, operations), None
        try:
            with _following(path):
                result = [value_of(entry) for entry in np.array(accepting(*arguments()), object).ravel()]
        except Exception as error:  # A user's function may raise anything.
            _note_error(path, error, error.__traceback__)
            errors.append(error)
        if path.refusal:
            raise Untraceable(path.refusal)
        operations = path.operations
        conditions, decisions = list(path.decisions), list(path.decisions.values())
        for depth in reversed(range(len(planned), len(decisions))):
            result = _merged(graph.at(conditions[depth]), result, explore([*decisions[:depth], False]))
        return result

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # A branch that is never taken may warn.
        found = explore([])
    if found is None:
        raise Untraceable(_described(errors[0]))
    return found


@contextmanager
def _following(path: Path) -> Iterator[None]:
    """Make `path` current, and note every exception in the user's code, since a caught one could falsify the trace."""

    def on_event(frame: FrameType, event: str, argument: Any) -> Any:
        if not _is_watched(frame):
            return None
        frame.f_trace_lines = False
        if event == "exception":
            _note_error(path, argument[1], argument[2])
        return on_event

    earlier, token = sys.gettrace(), current_path.set(path)
    sys.settrace(on_event)
    try:
        yield
    finally:
        sys.settrace(earlier)
        current_path.reset(token)


def _is_watched(frame: FrameType) -> bool:
    module = frame.f_globals.get("__name__") or ""
    return not module.startswith("data_gen.codegen") and module.partition(".")[0] not in _NOT_WATCHED


def _note_error(path: Path, error: BaseException, traceback: TracebackType | None) -> None:
    """End the trace at an exception, unless numbers would raise it on this path too, as at the user's own `raise`."""
    while traceback and traceback.tb_next:
        traceback = traceback.tb_next
    is_own = False
    if traceback and _is_watched(traceback.tb_frame):
        is_own = dis.opname[traceback.tb_frame.f_code.co_code[traceback.tb_lasti]] == "RAISE_VARARGS"
    if not (is_own or isinstance(error, _ON_NUMBERS_TOO)):
        path.refusal = path.refusal or _described(error)


def _described(error: BaseException) -> str:
    return f"on lilan's symbols it raises {type(error).__name__}: {first_line(error)[:160]}"


def _merged(condition: Value, then: list[Value] | None, otherwise: list[Value] | None) -> list[Value] | None:
    if then is None and otherwise is None:
        return None
    if then and otherwise and len(then) != len(otherwise):
        raise Untraceable("its branches return different numbers of values")
    undefined = [condition.graph.value(math.nan)] * len(then or otherwise or ())
    return [where(condition, a, b) for a, b in zip(then or undefined, otherwise or undefined, strict=True)]

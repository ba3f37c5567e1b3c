"""A Python function as a graph, by calling it on symbols that record what is done to them.

A function that branches on a symbol is called once for each way through it, and the results are merged.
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

MAX_PATHS = 1024
# No symbol causes these, so numbers meet them at the same place.
_ON_NUMBERS_TOO = (NameError, KeyError, ZeroDivisionError, ImportError, StopIteration, GeneratorExit)
_NOT_WATCHED = {"numpy", "scipy", *sys.stdlib_module_names}


def symbols(values: Sequence[Value], moves: bool) -> np.ndarray:
    array = np.empty(len(values), object)
    array[:] = [Traced(value, moves) for value in values]
    return array.view(TracedArray)


def trace(graph: Graph, function: Callable[..., Any], arguments: Callable[[], Sequence[Any]]) -> list[Value]:
    """What `function(*arguments())` returns, as a flat list. Where it raises on one side of a branch, that is NaN."""
    try:
        accepting = StandIns().of(function)
    except RecursionError:
        raise Untraceable("the objects that it uses are nested too deeply") from None
    paths, operations, errors = 0, 0, []

    def explore(planned: list[bool]) -> list[Value] | None:
        """The result for all the ways that begin with the planned turns."""
        nonlocal paths, operations
        paths += 1
        if paths > MAX_PATHS:
            raise Untraceable(f"there are over {MAX_PATHS} ways through its branches; np.where needs none")
        path, result = Path(graph, planned, operations), None
        try:
            with _following(path):
                result = [value_of(entry) for entry in np.array(accepting(*arguments()), object).ravel()]
        except Exception as error:  # a user's function may raise anything
            _note_error(path, error, error.__traceback__)
            errors.append(error)
        if path.refusal:
            raise Untraceable(path.refusal)
        operations = path.operations
        conditions, turns = list(path.turns), list(path.turns.values())
        for depth in reversed(range(len(planned), len(turns))):
            result = _merged(graph.at(conditions[depth]), result, explore([*turns[:depth], False]))
        return result

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # a branch may warn that is never taken
        found = explore([])
    if found is None:
        raise Untraceable(_described(errors[0]))
    return found


@contextmanager
def _following(path: Path) -> Iterator[None]:
    """Watches for exceptions in the user's code, since one that it catches would hide what it does with numbers."""

    def on_call(frame: FrameType, event: str, argument: Any) -> Any:
        if not _is_watched(frame):
            return None
        frame.f_trace_lines = False
        return on_event

    def on_event(frame: FrameType, event: str, argument: Any) -> Any:
        if event == "exception":
            _note_error(path, argument[1], argument[2])
        return on_event

    earlier, token = sys.gettrace(), current_path.set(path)
    sys.settrace(on_call)
    try:
        yield
    finally:
        sys.settrace(earlier)
        current_path.reset(token)


def _is_watched(frame: FrameType) -> bool:
    module = frame.f_globals.get("__name__") or ""
    return not module.startswith("data_gen.codegen") and module.partition(".")[0] not in _NOT_WATCHED


def _note_error(path: Path, error: BaseException, traceback: TracebackType | None) -> None:
    """It ends the trace, unless numbers on this path would meet it too, as they do the user's own `raise`."""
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

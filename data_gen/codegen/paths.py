"""The state of one traced call of a function: the decisions at its branches, and any reason to end the trace."""

import sys
from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, NoReturn

from data_gen.codegen.compiler import NativeUnavailable
from data_gen.codegen.graph import Graph, Value

MAX_OPERATIONS = 100_000  # The limit on a graph's distinct operations. That many take about a minute to compile.
MAX_REPEATS = 3  # All paths together may execute this many times MAX_OPERATIONS, which bounds the time of a trace.
MAX_DECISIONS = 200  # The limit on the branches along one path. It ends a loop on a symbol, which would never stop.


class Untraceable(NativeUnavailable):
    """The error that a function cannot be traced into a graph. The message is a clause that says why."""


class Path:
    """One execution path through a function, which follows the `planned` decisions and then takes every True branch."""

    def __init__(self, graph: Graph, planned: list[bool], operations: int) -> None:
        self.graph, self.planned = graph, planned
        self.operations = operations  # The count of executed operations includes earlier paths.
        self.decisions: dict[int, bool] = {}  # The decision at each condition's node, in the order of execution.
        self.refusal = ""  # A refusal is kept here, in case the function catches the exception.

    def count_operation(self) -> None:
        self.operations += 1
        if len(self.graph.nodes) > MAX_OPERATIONS or self.operations > MAX_REPEATS * MAX_OPERATIONS:
            refuse(f"it takes more than {MAX_OPERATIONS:,} operations")

    def decide(self, condition: Value) -> bool:
        count = len(self.decisions)
        if count > MAX_DECISIONS:
            refuse("it loops on a value, or has too many branches")
        if condition.number not in self.decisions:
            self.decisions[condition.number] = self.planned[count] if count < len(self.planned) else True
        return self.decisions[condition.number]


current_path: ContextVar[Path | None] = ContextVar("current_path", default=None)


def this_path() -> Path:
    path = current_path.get()
    if path is None:
        raise Untraceable("it keeps one of lilan's symbols from an earlier call")
    return path


def refuse(reason: str) -> NoReturn:
    """End the trace by raising `Untraceable`. The `reason` is a clause whose subject is the traced function."""
    path = this_path()
    path.refusal = path.refusal or reason
    raise Untraceable(path.refusal)


def unwatched(function: Callable[..., Any]) -> Callable[..., Any]:
    """Suspend the tracer's exception hook within a function of ours, because the hook triples the time of any code."""

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        watch = sys.gettrace()
        sys.settrace(None)
        try:
            return function(*arguments, **options)
        finally:
            sys.settrace(watch)

    return call

"""One call of a function on symbols: the turns that it takes at its branches, and whatever ends the trace."""

import sys
from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, NoReturn

from data_gen.codegen.compiler import NativeUnavailable
from data_gen.codegen.graph import Graph, Value

MAX_OPERATIONS = 100_000  # that are distinct: a minute's compiling
MAX_REPEATS = 3  # times as many may be carried out, on all paths together
MAX_TURNS = 200  # on one path


class Untraceable(NativeUnavailable):
    """The message is a clause that says why a function cannot be compiled."""


class Path:
    """One way through a function's branches. It takes the `planned` turns first, and then each "yes"."""

    def __init__(self, graph: Graph, planned: list[bool], operations: int) -> None:
        self.graph, self.planned = graph, planned
        self.operations = operations  # carried out so far, on earlier paths too
        self.turns: dict[int, bool] = {}  # by the node of each condition, in the order met
        self.refusal = ""  # it stands, whether or not the function catches the exception

    def count_operation(self) -> None:
        self.operations += 1
        if len(self.graph.nodes) > MAX_OPERATIONS or self.operations > MAX_REPEATS * MAX_OPERATIONS:
            refuse(f"it takes more than {MAX_OPERATIONS:,} operations")

    def decide(self, condition: Value) -> bool:
        count = len(self.turns)
        if count > MAX_TURNS:
            refuse("it loops on a value, or has too many branches")
        if condition.number not in self.turns:
            self.turns[condition.number] = self.planned[count] if count < len(self.planned) else True
        return self.turns[condition.number]


current_path: ContextVar[Path | None] = ContextVar("current_path", default=None)


def this_path() -> Path:
    path = current_path.get()
    if path is None:
        raise Untraceable("it keeps one of lilan's symbols from an earlier call")
    return path


def refuse(reason: str) -> NoReturn:
    """Ends the trace. The `reason` is a clause, whose subject is the function."""
    path = this_path()
    path.refusal = path.refusal or reason
    raise Untraceable(path.refusal)


def unwatched(function: Callable[..., Any]) -> Callable[..., Any]:
    """The watch for exceptions triples the time of any code, and is only for the user's own."""

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        watch = sys.gettrace()
        sys.settrace(None)
        try:
            return function(*arguments, **options)
        finally:
            sys.settrace(watch)

    return call

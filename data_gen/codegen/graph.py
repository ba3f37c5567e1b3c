"""The expression graph, which Python's operators build, and which is then differentiated and written as C."""

import hashlib
import math
from collections.abc import Callable, Container, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from data_gen.codegen.operations import CHOICES, COMMUTATIVE, NUMPY_FUNCTIONS

MAX_WHOLE_POWER = 16  # A power up to this exponent is multiplied out, since libm's pow takes one lane at a time.


class Node(NamedTuple):
    operation: str  # "constant", "leaf", "segment", "entry", or a key of NUMPY_FUNCTIONS
    arguments: tuple[int, ...] = ()  # These are the numbers of earlier nodes.
    data: Any = None  # This is a constant's value, a leaf's name, or a table's number.


class Graph:
    """A directed acyclic graph of operations, which stores each distinct one once to share common subexpressions."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.tables: list[tuple[float, ...]] = []
        self._numbers: dict[Node, int] = {}

    def leaf(self, name: str) -> "Value":
        return self._store(Node("leaf", data=name))

    def leaves(self, name: str, count: int) -> list["Value"]:
        return [self.leaf(f"{name}[{index}]") for index in range(count)]

    def value(self, given: "Operand") -> "Value":
        if isinstance(given, Value):
            return given
        number = float(given) + 0.0  # Adding zero turns -0 into 0.
        if math.isnan(number):
            number = math.nan  # Only one and the same NaN object equals itself as a key.
        return self._store(Node("constant", data=number))

    def apply(self, operation: str, *operands: "Operand", as_written: bool = False) -> "Value":
        """Add an operation, which unless it is `as_written` may take a faster form that rounds differently."""
        values = [self.value(operand) for operand in operands]
        constants = [value.constant for value in values]
        if None not in constants:
            with np.errstate(all="ignore"):
                return self.value(NUMPY_FUNCTIONS[operation](*constants))
        if operation in COMMUTATIVE:  # The canonical order has a constant first, and else the earlier node.
            values.sort(key=lambda value: (value.constant is None, value.number))
        rule = (_EXACT_RULES if as_written else _RULES).get(operation)
        simpler = None if rule is None else rule(*values)
        if simpler is not None:
            return simpler
        return self._store(Node(operation, tuple([value.number for value in values])))

    def look_up(self, operation: str, table: Iterable[float], at: "Value") -> "Value":
        """Add a table look-up: "entry" is table[at], and "segment" is the index of the last entry <= `at`, or 0."""
        entries = tuple(map(float, table))
        if entries not in self.tables:
            self.tables.append(entries)
        return self._store(Node(operation, (at.number,), self.tables.index(entries)))

    def total(self, terms: Iterable["Operand"]) -> "Value":
        """Sum the terms, splitting a long sum into up to four independent chains that the processor can overlap."""
        parts = [part for part in map(self.value, terms) if part.constant != 0]
        count = min(4, 1 + len(parts) // 6)
        chains = [sum(parts[first::count], self.value(0)) for first in range(count)]
        return sum(chains[::2], self.value(0)) + sum(chains[1::2], self.value(0))

    def dot(self, factors: Iterable["Operand"], values: Iterable["Operand"]) -> "Value":
        return self.total(self.value(factor) * value for factor, value in zip(factors, values, strict=True))

    def needed(self, roots: Iterable["Value"], known: Container[int] = ()) -> list[int]:
        """Return the roots and the nodes that they depend on in topological order, not looking behind `known` nodes."""
        found: dict[int, None] = {}
        for root in roots:
            waiting = [root.number]
            while waiting:
                number = waiting[-1]
                arguments = () if number in known or number in found else self.nodes[number].arguments
                missing = [argument for argument in arguments if argument not in found]
                if missing:
                    waiting += reversed(missing)
                else:
                    found[waiting.pop()] = None
        return list(found)

    def depending_on(self, leaves: Iterable["Value"]) -> set[int]:
        found = {leaf.number for leaf in leaves}
        for number, node in enumerate(self.nodes):
            if not found.isdisjoint(node.arguments):
                found.add(number)
        return found

    def at(self, number: int) -> "Value":
        return Value(self, number)

    def digest(self) -> str:
        return hashlib.sha256(repr(([tuple(node) for node in self.nodes], self.tables)).encode()).hexdigest()

    def _store(self, node: Node) -> "Value":
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
        return Value(self, number)


def _operators(name: str) -> tuple["Operator", "Operator"]:
    """Return the method of a binary operator, and its reflected method."""
    return (lambda a, b: a.graph.apply(name, a, b)), (lambda a, b: a.graph.apply(name, b, a))


class Value:
    """One node of a graph, which takes part in arithmetic as a float does."""

    __slots__ = ("constant", "graph", "node", "number")
    __array_ufunc__: Any = None  # This makes a NumPy number on the left defer to our operators.

    def __init__(self, graph: Graph, number: int) -> None:
        self.graph, self.number, self.node = graph, number, graph.nodes[number]
        self.constant: float | None = self.node.data if self.node.operation == "constant" else None

    @property
    def arguments(self) -> list["Value"]:
        return [self.graph.at(number) for number in self.node.arguments]

    def apply(self, operation: str, *others: "Operand") -> "Value":
        return self.graph.apply(operation, self, *others)

    __add__, __radd__ = _operators("add")
    __sub__, __rsub__ = _operators("subtract")
    __mul__, __rmul__ = _operators("multiply")
    __truediv__, __rtruediv__ = _operators("divide")
    __pow__, __rpow__ = _operators("pow")

    def __neg__(self) -> "Value":
        return self.apply("negate")

    def __abs__(self) -> "Value":
        return self.apply("abs")


Operand = Value | float
Operator = Callable[[Value, Operand], Value]


def exp(x: Value) -> Value:
    return x.apply("exp")


def log(x: Value) -> Value:
    return x.apply("log")


def larger(a: Value, b: Operand) -> Value:
    return a.apply("max", b)


def smaller(a: Value, b: Operand) -> Value:
    return a.apply("min", b)


def choice(operation: str, *operands: Operand) -> Value:
    """Apply one of the CHOICES. At least one operand must be a `Value`, which supplies the graph."""
    graph = next(operand.graph for operand in operands if isinstance(operand, Value))
    return graph.apply(operation, *operands)


def if_less(a: Operand, b: Operand, then: Operand, otherwise: Operand) -> Value:
    return choice("if_less", a, b, then, otherwise)


def if_at_most(a: Operand, b: Operand, then: Operand, otherwise: Operand) -> Value:
    """Return `then` where a <= b. A NaN gives `otherwise` here and in `if_less`, so neither can replace the other."""
    return choice("if_at_most", a, b, then, otherwise)


# Each rewrite rule returns a simpler form of an operation, or None. Signs move outwards, where a sum absorbs them.
def _is_negated(x: Value) -> bool:
    return x.node.operation == "negate"


def _add(a: Value, b: Value) -> Value | None:
    if a.constant == 0:
        return b
    if _is_negated(b):
        return a - (-b)
    return b - (-a) if _is_negated(a) else None


def _subtract(a: Value, b: Value) -> Value | None:
    if b.constant == 0:
        return a
    if a.constant == 0:
        return -b
    if _is_negated(b):
        return a + (-b)
    return -((-a) + b) if _is_negated(a) else None


def _multiply(a: Value, b: Value) -> Value | None:
    if a.constant == 0:
        return a
    if a.constant == 1:
        return b
    if _is_negated(a) or (a.constant or 0) < 0:
        return -((-a) * b)
    return -(a * (-b)) if _is_negated(b) else None


def _divide(a: Value, b: Value) -> Value | None:
    if a.constant == 0:
        return a
    return a * (1 / b.constant) if b.constant else None


def _negate(x: Value) -> Value | None:
    return x.arguments[0] if _is_negated(x) else None


def _pow(base: Value, exponent: Value) -> Value | None:
    power = exponent.constant
    if (base.constant or 0) > 0:
        return exp(log(base) * exponent)
    if power is None or not abs(power) <= MAX_WHOLE_POWER:
        return None
    if (2 * power) % 1 != 0:  # The exponent is no multiple of one half.
        return None
    if power < 0:
        return 1 / base ** (-power)
    whole = math.prod([base] * int(power), start=base.graph.value(1))
    return whole * base.apply("sqrt") if power % 1 else whole


def _choice(operation: str, a: Value, b: Value, then: Value, otherwise: Value) -> Value | None:
    if then.number == otherwise.number:
        return then
    if a.constant is not None and b.constant is not None:
        return then if NUMPY_FUNCTIONS[operation](a.constant, b.constant, True, False) else otherwise
    return None


_EXACT_RULES: dict[str, Callable[..., Value | None]] = {
    "add": _add,
    "subtract": _subtract,
    "multiply": _multiply,
    "negate": _negate,
    "pow": lambda base, exponent: _pow(base, exponent) if exponent.constant in (0, 0.5, 1, 2) else None,
    **{operation: partial(_choice, operation) for operation in CHOICES},
}
_RULES: dict[str, Callable[..., Value | None]] = {
    **_EXACT_RULES,
    "divide": _divide,
    "pow": _pow,
    # These avoid libm, which is called for one lane at a time, where exp, log and sqrt are vectorised.
    "exp2": lambda x: exp(math.log(2) * x),
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "hypot": lambda x, y: (x * x + y * y).apply("sqrt"),
    "fmod": lambda x, y: x - y * (x / y).apply("trunc"),
}

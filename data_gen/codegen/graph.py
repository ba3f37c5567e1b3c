"""A calculation as a graph of operations, which Python's arithmetic builds and from which C is written."""

import hashlib
import math
from collections.abc import Callable, Container, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from data_gen.codegen.operations import CHOICES, COMMUTATIVE, NUMPY_FUNCTIONS

MAX_WHOLE_POWER = 16  # up to which a power is written as products


class Node(NamedTuple):
    operation: str  # "constant", "leaf", "segment", "entry", or a key of NUMPY_FUNCTIONS
    arguments: tuple[int, ...] = ()  # the numbers of earlier nodes
    data: Any = None  # a constant's value, a leaf's name, or a table's number


class Graph:
    """Each distinct operation is stored once, so a formula that is built twice is computed once."""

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
        number = float(given) + 0.0  # which makes -0 into 0
        if math.isnan(number):
            number = math.nan  # the one NaN that equals itself as a key
        return self._store(Node("constant", data=number))

    def apply(self, operation: str, *operands: "Operand", as_written: bool = False) -> "Value":
        """Unless it is wanted `as_written`, an operation may take a quicker form, which rounds differently."""
        values = [self.value(operand) for operand in operands]
        constants = [value.constant for value in values]
        if None not in constants:
            with np.errstate(all="ignore"):
                return self.value(NUMPY_FUNCTIONS[operation](*constants))
        if operation in COMMUTATIVE:  # a constant comes first, and otherwise the earlier node
            values.sort(key=lambda value: (value.constant is None, value.number))
        rule = (_EXACT_RULES if as_written else _RULES).get(operation)
        simpler = None if rule is None else rule(*values)
        if simpler is not None:
            return simpler
        return self._store(Node(operation, tuple([value.number for value in values])))

    def look_up(self, operation: str, table: Iterable[float], at: "Value") -> "Value":
        """A "segment" is the number of the last entry that is at most `at`, or 0. An "entry" is table[at]."""
        entries = tuple(map(float, table))
        if entries not in self.tables:
            self.tables.append(entries)
        return self._store(Node(operation, (at.number,), self.tables.index(entries)))

    def total(self, terms: Iterable["Operand"]) -> "Value":
        """A long sum is split into up to four chains, whose additions overlap in time."""
        parts = [part for part in map(self.value, terms) if part.constant != 0]
        count = min(4, 1 + len(parts) // 6)
        chains = [sum(parts[first::count], self.value(0)) for first in range(count)]
        return sum(chains[::2], self.value(0)) + sum(chains[1::2], self.value(0))

    def dot(self, factors: Iterable["Operand"], values: Iterable["Operand"]) -> "Value":
        return self.total(self.value(factor) * value for factor, value in zip(factors, values, strict=True))

    def needed(self, roots: Iterable["Value"], known: Container[int] = ()) -> list[int]:
        """The nodes that the roots are made from, each after its arguments. It does not look behind `known` ones."""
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


class Value:
    """One node of a graph, which takes part in arithmetic as a float does."""

    __slots__ = ("constant", "graph", "node", "number")
    __array_ufunc__: Any = None  # so that a NumPy number on the left leaves the operation to us

    def __init__(self, graph: Graph, number: int) -> None:
        self.graph, self.number, self.node = graph, number, graph.nodes[number]
        self.constant: float | None = self.node.data if self.node.operation == "constant" else None

    @property
    def arguments(self) -> list["Value"]:
        return [self.graph.at(number) for number in self.node.arguments]

    def apply(self, operation: str, *others: "Operand") -> "Value":
        return self.graph.apply(operation, self, *others)

    def __add__(self, other: "Operand") -> "Value":
        return self.graph.apply("add", self, other)

    def __radd__(self, other: float) -> "Value":
        return self.graph.apply("add", other, self)

    def __sub__(self, other: "Operand") -> "Value":
        return self.graph.apply("subtract", self, other)

    def __rsub__(self, other: float) -> "Value":
        return self.graph.apply("subtract", other, self)

    def __mul__(self, other: "Operand") -> "Value":
        return self.graph.apply("multiply", self, other)

    def __rmul__(self, other: float) -> "Value":
        return self.graph.apply("multiply", other, self)

    def __truediv__(self, other: "Operand") -> "Value":
        return self.graph.apply("divide", self, other)

    def __rtruediv__(self, other: float) -> "Value":
        return self.graph.apply("divide", other, self)

    def __pow__(self, other: "Operand") -> "Value":
        return self.graph.apply("pow", self, other)

    def __rpow__(self, other: float) -> "Value":
        return self.graph.apply("pow", other, self)

    def __neg__(self) -> "Value":
        return self.apply("negate")

    def __abs__(self) -> "Value":
        return self.apply("abs")


Operand = Value | float


def exp(x: Value) -> Value:
    return x.apply("exp")


def log(x: Value) -> Value:
    return x.apply("log")


def larger(a: Value, b: Operand) -> Value:
    return a.apply("max", b)


def smaller(a: Value, b: Operand) -> Value:
    return a.apply("min", b)


def choice(operation: str, *operands: Operand) -> Value:
    """One of the CHOICES. Any one of its operands is a value."""
    graph = next(operand.graph for operand in operands if isinstance(operand, Value))
    return graph.apply(operation, *operands)


def if_less(a: Operand, b: Operand, then: Operand, otherwise: Operand) -> Value:
    return choice("if_less", a, b, then, otherwise)


def if_at_most(a: Operand, b: Operand, then: Operand, otherwise: Operand) -> Value:
    """Where a or b is NaN this gives `otherwise`, as `if_less` does, so neither can stand for the other."""
    return choice("if_at_most", a, b, then, otherwise)


def product(first: Value, factors: Sequence[Value]) -> Value:
    for factor in factors:
        first = first * factor
    return first


# Each rule gives a simpler form of an operation, or None. Signs move outwards, where a sum absorbs them.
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
    if (2 * power) % 1 != 0:  # neither whole nor half of a whole number
        return None
    if power < 0:
        return 1 / base ** (-power)
    whole = product(base.graph.value(1), [base] * int(power))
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
    # libm is called for one lane at a time, and exp and log for all at once.
    "exp2": lambda x: exp(math.log(2) * x),
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "hypot": lambda x, y: (x * x + y * y).apply("sqrt"),
    "fmod": lambda x, y: x - y * (x / y).apply("trunc"),
}

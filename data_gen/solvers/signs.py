"""The states of an equation that provably cannot fall below zero. The solver holds those, and no others, at zero.

A state cannot if its slope is at least zero wherever it is zero itself, and the other such states are not negative.
Each term of the slope must then vanish with the state, or be a product of factors that are not negative.
"""

from collections.abc import Sequence
from functools import reduce

from data_gen.codegen.graph import Graph, Value, if_less, smaller
from data_gen.codegen.operations import CHOICES
from data_gen.solvers.polynomials import Polynomial, multiplied_out

DEEPEST = 40  # functions within each other that are looked into
_NEVER_NEGATIVE = ("exp", "exp2", "abs", "sqrt", "hypot", "cosh", "erfc")
_KEEPING_SIGN = ("cbrt", "tanh", "atan", "sinh", "asinh", "erf", "expm1", "log1p")
_SINGULAR = ("log", "log2", "log10", "exp1", "tan", "atanh")
# What a proof assumes of the values that do not move: (node, whether it must be above zero and not only at least zero).
Needs = frozenset[tuple[int, bool]]
Proof = Needs | None
GIVEN: Needs = frozenset()


def staying_nonnegative(
    graph: Graph, slopes: Sequence[Value], states: Sequence[Value], start: Sequence[Value], moving: set[int]
) -> tuple[list[int], Value]:
    """Their positions, and a value that is negative in a cell for which the proof does not hold.

    `moving` are the nodes that change with the states or the time.
    """
    signs = _Signs(graph, slopes, states, moving)
    while True:
        proofs = {position: signs.holds_at_zero(slopes[position], position) for position in signs.kept.values()}
        if None not in proofs.values():
            break
        signs.keep([position for position, proof in proofs.items() if proof is not None])
    guards = [start[position] for position in proofs]
    for number, is_strict in sorted(_all(list(proofs.values())) or ()):
        guards.append(if_less(0, graph.at(number), 0, -1) if is_strict else graph.at(number))
    return list(proofs), reduce(smaller, guards, graph.value(0))


def _all(proofs: Sequence[Proof]) -> Proof:
    return None if None in proofs else GIVEN.union(*proofs)  # type: ignore[arg-type]


def _any(proofs: Sequence[Proof]) -> Proof:
    return min((proof for proof in proofs if proof is not None), key=len, default=None)


class _Signs:
    def __init__(self, graph: Graph, slopes: Sequence[Value], states: Sequence[Value], moving: set[int]) -> None:
        self.graph, self.states, self.moving = graph, states, moving
        numbers = graph.needed(slopes)
        self.polynomials = dict(zip(numbers, multiplied_out(graph, list(map(graph.at, numbers))), strict=True))
        self.states_in = states_behind(graph, numbers, states)
        self.depth = 0
        self.keep(range(len(states)))

    def keep(self, positions: Sequence[int]) -> None:
        """These are the states that are taken not to be negative."""
        self.kept = {self.states[position].number: position for position in positions}
        self.known: dict[tuple[object, ...], Proof] = {}

    def holds_at_zero(self, slope: Value, position: int) -> Proof:
        proofs = []
        for factors, coefficient in self.polynomials[slope.number].items():
            is_source = self._is_positive_term(factors, False) if coefficient > 0 else None
            proofs.append(_any([is_source, self._is_vanishing_term(factors, position)]))
        return _all(proofs)

    def _ask(self, question: str, number: int, detail: int) -> Proof:
        """The answer of one of the methods for a single factor, which is remembered."""
        key = (question, number, detail)
        if key not in self.known:
            self.depth += 1
            self.known[key] = getattr(self, question)(number, detail) if self.depth < DEEPEST else None
            self.depth -= 1
        return self.known[key]

    def _is_positive(self, number: int, is_strict: bool = False) -> Proof:
        """Whether a node is at least zero, or above it if `is_strict`."""
        terms: Polynomial = self.polynomials[number]
        if number not in self.moving and list(terms) not in ([], [()]):
            return frozenset({(number, is_strict)})
        if any(coefficient < 0 for coefficient in terms.values()):
            return None
        proofs = [self._is_positive_term(factors, False) for factors in terms]
        if is_strict:
            proofs.append(_any([self._is_positive_term(factors, True) for factors in terms]))
        return _all(proofs)

    def _is_positive_term(self, factors: tuple[int, ...], is_strict: bool) -> Proof:
        return _all([self._ask("_is_positive_factor", factor, is_strict) for factor in factors])

    def _is_positive_factor(self, number: int, is_strict: bool) -> Proof:
        operation, arguments, _ = self.graph.nodes[number]
        if number not in self.moving:
            return frozenset({(number, is_strict)})
        if operation in ("exp", "exp2", "cosh") or (
            not is_strict and (operation in _NEVER_NEGATIVE or number in self.kept)
        ):
            return GIVEN
        if operation in ("divide", "multiply", "min", *_KEEPING_SIGN):
            return _all([self._is_positive(argument, is_strict) for argument in arguments])
        if operation == "pow":
            return self._is_positive(arguments[0], is_strict)
        if operation == "max" or (operation == "if_less" and arguments[:2] == arguments[:1:-1]):  # Python's max
            return _any([self._is_positive(argument, is_strict) for argument in arguments[:2]])
        if operation in CHOICES:
            return _all([self._is_positive(argument, is_strict) for argument in arguments[2:]])
        return None

    def _vanishes(self, number: int, position: int) -> Proof:
        """Whether a node goes to zero with the state at this position."""
        return _all([self._is_vanishing_term(factors, position) for factors in self.polynomials[number]])

    def _is_vanishing_term(self, factors: tuple[int, ...], position: int) -> Proof:
        """One factor vanishes, and no other makes up for it, as 1 / y does in y * (1 / y)."""
        own = [factor for factor in factors if self.states_in[factor] >> position & 1]
        vanishes = _any([self._ask("_is_vanishing_factor", factor, position) for factor in own])
        return _all([vanishes, *(self._ask("_is_bounded", factor, position) for factor in own)])

    def _is_vanishing_factor(self, number: int, position: int) -> Proof:
        operation, arguments, _ = self.graph.nodes[number]
        if operation == "leaf":
            return GIVEN
        if operation in ("divide", "pow", "abs", "sqrt", *_KEEPING_SIGN):  # `_is_bounded` sees to their second argument
            has_exponent = self._is_positive(arguments[1], True) if operation == "pow" else GIVEN
            return _all([has_exponent, self._vanishes(arguments[0], position)])
        if operation == "multiply":
            return _any([self._vanishes(argument, position) for argument in arguments])
        if operation in ("max", "min", *CHOICES):
            return _all([self._vanishes(argument, position) for argument in arguments[-2:]])
        return None

    def _is_bounded(self, number: int, position: int) -> Proof:
        """Whether a node has no pole where the state at this position is zero."""
        operation, arguments, _ = self.graph.nodes[number]
        if not self.states_in[number] >> position & 1:
            return GIVEN
        factors = {factor for argument in arguments for term in self.polynomials[argument] for factor in term}
        proofs = [self._ask("_is_bounded", factor, position) for factor in factors]
        if operation == "divide" and self.states_in[arguments[1]] >> position & 1:
            proofs.append(self._is_positive(arguments[1], True))
        elif operation == "pow":
            proofs.append(_any([self._is_positive(arguments[0], True), self._is_positive(arguments[1])]))
        elif operation in _SINGULAR:
            proofs.append(self._is_positive(arguments[0], True) if operation.startswith("log") else None)
        return _all(proofs)


def states_behind(graph: Graph, numbers: Sequence[int], states: Sequence[Value]) -> dict[int, int]:
    """For each of the nodes, which come after their arguments, a bit for each state that it depends on."""
    bits = {state.number: 1 << position for position, state in enumerate(states)}
    for number in numbers:
        for argument in graph.nodes[number].arguments:
            bits[number] = bits.get(number, 0) | bits[argument]
        bits.setdefault(number, 0)
    return bits

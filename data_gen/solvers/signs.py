"""A symbolic proof of which states cannot become negative. The solver clips those states, and no others, at zero.

The condition is quasi-positivity: a state's slope is at least zero wherever that state is zero and the other such
states are not negative. It holds if each term of the slope vanishes with the state, or has only nonnegative factors.
"""

from collections.abc import Sequence
from functools import reduce

from data_gen.codegen.graph import Graph, Value, if_less, smaller
from data_gen.codegen.operations import CHOICES
from data_gen.solvers.polynomials import Polynomial, multiplied_out

MAX_DEPTH = 40  # A proof gives up at this depth of nested functions, well before Python's recursion limit.
_NEVER_NEGATIVE = ("exp", "exp2", "abs", "sqrt", "hypot", "cosh", "erfc")
_KEEPING_SIGN = ("cbrt", "tanh", "atan", "sinh", "asinh", "erf", "expm1", "log1p")
_SINGULAR = ("log", "log2", "log10", "exp1", "tan", "atanh")
# A proof is its assumptions on the cell's constants, as pairs (node, whether it must be > 0 rather than >= 0).
Assumptions = frozenset[tuple[int, bool]]
Proof = Assumptions | None  # None means that no proof was found.
PROVED: Assumptions = frozenset()


def staying_nonnegative(
    graph: Graph, slopes: Sequence[Value], states: Sequence[Value], start: Sequence[Value], moving: set[int]
) -> tuple[list[int], Value]:
    """Return the indices of the provably nonnegative states, and a guard that is negative in cells that void the proof.

    `moving` holds the nodes that depend on the states or the time.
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
    return None if None in proofs else PROVED.union(*proofs)  # type: ignore[arg-type]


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
        """Assume that exactly these states are nonnegative, and forget the proofs made under earlier assumptions."""
        self.kept = {self.states[position].number: position for position in positions}
        self.known: dict[tuple[object, ...], Proof] = {}

    def holds_at_zero(self, slope: Value, position: int) -> Proof:
        proofs = []
        for factors, coefficient in self.polynomials[slope.number].items():
            is_source = self._is_positive_term(factors, False) if coefficient > 0 else None
            proofs.append(_any([is_source, self._is_vanishing_term(factors, position)]))
        return _all(proofs)

    def _ask(self, question: str, number: int, detail: int) -> Proof:
        """Call the method named `question` on one factor, caching its answer and limiting the depth of recursion."""
        key = (question, number, detail)
        if key not in self.known:
            self.depth += 1
            self.known[key] = getattr(self, question)(number, detail) if self.depth < MAX_DEPTH else None
            self.depth -= 1
        return self.known[key]

    def _is_positive(self, number: int, is_strict: bool = False) -> Proof:
        """Try to prove that a node is at least zero, or above zero if `is_strict`."""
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
            return PROVED
        if operation in ("divide", "multiply", "min", *_KEEPING_SIGN):
            return _all([self._is_positive(argument, is_strict) for argument in arguments])
        if operation == "pow":
            return self._is_positive(arguments[0], is_strict)
        is_max = operation == "if_less" and arguments[:2] == arguments[:1:-1]  # Python's max is recorded so.
        if operation == "max" or is_max:
            return _any([self._is_positive(argument, is_strict) for argument in arguments[:2]])
        if operation in CHOICES:
            return _all([self._is_positive(argument, is_strict) for argument in arguments[2:]])
        return None

    def _vanishes(self, number: int, position: int) -> Proof:
        """Try to prove that a node goes to zero with the state at this position."""
        return _all([self._is_vanishing_term(factors, position) for factors in self.polynomials[number]])

    def _is_vanishing_term(self, factors: tuple[int, ...], position: int) -> Proof:
        """Try to prove that one factor vanishes and that no other cancels it, as 1 / y does in y * (1 / y)."""
        own = [factor for factor in factors if self.states_in[factor] >> position & 1]
        vanishes = _any([self._ask("_is_vanishing_factor", factor, position) for factor in own])
        return _all([vanishes, *(self._ask("_is_bounded", factor, position) for factor in own)])

    def _is_vanishing_factor(self, number: int, position: int) -> Proof:
        operation, arguments, _ = self.graph.nodes[number]
        if operation == "leaf":
            return PROVED
        if operation in ("divide", "pow", "abs", "sqrt", *_KEEPING_SIGN):  # `_is_bounded` checks a second argument.
            has_exponent = self._is_positive(arguments[1], True) if operation == "pow" else PROVED
            return _all([has_exponent, self._vanishes(arguments[0], position)])
        if operation == "multiply":
            return _any([self._vanishes(argument, position) for argument in arguments])
        if operation in ("max", "min", *CHOICES):
            return _all([self._vanishes(argument, position) for argument in arguments[-2:]])
        return None

    def _is_bounded(self, number: int, position: int) -> Proof:
        """Try to prove that a node has no pole where the state at this position is zero."""
        operation, arguments, _ = self.graph.nodes[number]
        if not self.states_in[number] >> position & 1:
            return PROVED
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
    """Return a bit mask of the states that each node depends on, for nodes given in topological order."""
    bits = {state.number: 1 << position for position, state in enumerate(states)}
    for number in numbers:
        for argument in graph.nodes[number].arguments:
            bits[number] = bits.get(number, 0) | bits[argument]
        bits.setdefault(number, 0)
    return bits

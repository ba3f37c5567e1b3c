"""A user's right-hand side, traced and analysed into an equation for the compiled solver."""

from collections.abc import Callable
from functools import cached_property, reduce
from typing import Any

import numpy as np

from data_gen.codegen.derivatives import Gradient
from data_gen.codegen.evaluate import Evaluator
from data_gen.codegen.graph import Graph, Value, smaller
from data_gen.codegen.operations import SWITCHES
from data_gen.codegen.paths import MAX_OPERATIONS, Untraceable
from data_gen.codegen.traced_values import Traced
from data_gen.codegen.tracing import symbols, trace
from data_gen.solvers.equation import Equation
from data_gen.solvers.polynomials import invariants_of, multiplied_out
from data_gen.solvers.signs import states_behind, staying_nonnegative
from data_gen.solvers.sparse_lu import SparseLU
from data_gen.solvers.switches import jumps_of, next_switch, poles_of

MAX_STATES = 400  # A larger ODE goes to SciPy, since the generated C and its compile time grow with the states.
SINGLE_RANGE = (1e-30, 1e30)  # Float32 needs coefficients in this range, eight decades inside its own limits.


class TracedEquation(Equation):
    """The ODE y' = rhs(t, y, as_p(inputs)). Building it raises `Untraceable` if `rhs` cannot be traced."""

    is_as_written = True
    max_averaged = 20  # With a plain mean, one state's error could hide among hundreds.

    def __init__(
        self, rhs: Callable[..., Any], n_states: int, n_inputs: int, as_p: Callable[[np.ndarray], Any]
    ) -> None:
        if n_states > MAX_STATES:
            raise Untraceable(f"it has more than {MAX_STATES} states")
        super().__init__(Graph(), n_states, n_inputs, n_differential=n_states)
        graph, self.start = self.graph, self.cell_states

        def arguments() -> tuple[Any, ...]:
            time = Traced(self.time, moves=True, is_python=True)
            return time, symbols(self.variables, moves=True), as_p(symbols(self.cell_inputs, moves=False))

        self.slopes = trace(graph, rhs, arguments)
        if len(self.slopes) != n_states:
            raise Untraceable(f"on lilan's symbols it returns {len(self.slopes)} slopes for {n_states} states")
        self._check_size()

        polynomials = multiplied_out(graph, self.slopes)
        moving = graph.depending_on([self.time, *self.variables])
        operations = {graph.nodes[number].operation for number in moving.intersection(graph.needed(self.slopes))}
        self.invariants = invariants_of(polynomials)
        self.nonnegative, self.sign_guard = staying_nonnegative(graph, self.slopes, self.variables, self.start, moving)
        self.poles, self.jumps = poles_of(graph, self.slopes, moving), jumps_of(graph, self.slopes, moving)
        self.next_switch = next_switch(graph, self.slopes, self.time, self.variables)

        # Float32 is only for a polynomial in nonnegative states: no function overflows, and all invariants are known.
        factors = {factor for polynomial in polynomials for term in polynomial for factor in term}
        sizes = [abs(size) for polynomial in polynomials for size in polynomial.values()]
        is_polynomial = operations <= {"leaf", "add", "subtract", "multiply", "negate"} and not self.is_forced
        self.allows_single = (
            is_polynomial
            and len(self.nonnegative) == n_states
            and factors & moving <= {variable.number for variable in self.variables}
            and all(SINGLE_RANGE[0] < size < SINGLE_RANGE[1] for size in sizes)
        )
        # A state with a constant slope is a clock, and may stand for the time in a forcing.
        has_clock = any(slope.number not in moving and slope.constant != 0 for slope in self.slopes)
        has_switches = not operations.isdisjoint(SWITCHES)
        self.hides_pulses = self.is_forced or has_switches or (has_clock and not is_polynomial)

    def keep_single_within(self, low: np.ndarray, high: np.ndarray) -> None:
        """Restrict float32 to the cells whose inputs lie in this box and whose states provably stay nonnegative."""
        slack = 1e-6 * np.maximum(np.abs(low), np.abs(high))
        bounds = zip(self.cell_inputs, (low - slack).tolist(), (high + slack).tolist(), strict=True)
        margins = [smaller(value - least, most - value) for value, least, most in bounds]
        self.single_guard = reduce(smaller, margins, self.sign_guard)

    def _check_size(self) -> None:
        """Refuse too large an equation by an estimate, since building its Jacobian takes far longer than the trace."""
        graph, needed = self.graph, self.graph.needed(self.slopes)
        behind = states_behind(graph, needed, self.variables)
        count = len(needed)
        for number in needed:
            operation, arguments, _ = graph.nodes[number]
            if operation in ("add", "subtract"):
                count += (behind[arguments[0]] & behind[arguments[1]]).bit_count()
            elif operation != "negate":
                count += sum(behind[argument].bit_count() for argument in arguments)
        if count <= MAX_OPERATIONS:
            states = range(self.n_states)
            pattern = [[state for state in states if behind[slope.number] >> state & 1] for slope in self.slopes]
            count += 2 * len(SparseLU(pattern, self.n_states).position)
        if count > MAX_OPERATIONS:
            raise Untraceable(
                f"it takes more than {MAX_OPERATIONS:,} operations, with its Jacobian and that one's factors"
            )

    def states(self, variables: list[Value]) -> list[Value]:
        return variables

    def jacobian(self) -> list[Gradient]:
        return self._jacobian

    @cached_property
    def _jacobian(self) -> list[Gradient]:
        return super().jacobian()

    @cached_property
    def _slopes(self) -> Evaluator:
        return Evaluator(self.graph, self.slopes, [self.time, *self.variables, *self.cell_inputs])

    def slopes_at(
        self, times: np.ndarray, states: np.ndarray, inputs: np.ndarray, jitter: float = 0.0, seed: int = 0
    ) -> np.ndarray:
        """Evaluate the slopes (N, n_states) in NumPy. `Evaluator.__call__` says what a `jitter` is."""
        return self._slopes(np.column_stack([times, states, inputs]).T, jitter, seed).T

    def jacobians_at(self, times: np.ndarray, states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Evaluate the Jacobians (N, n_states, n_states) in NumPy."""
        entries = {(i, j): entry for i, row in enumerate(self.jacobian()) for j, entry in row.items()}
        evaluate = Evaluator(self.graph, list(entries.values()), [self.time, *self.variables, *self.cell_inputs])
        matrices = np.zeros((len(times), self.n_states, self.n_states))
        rows, columns = np.array(list(entries), int).reshape(-1, 2).T
        matrices[:, rows, columns] = evaluate(np.column_stack([times, states, inputs]).T).T
        return matrices

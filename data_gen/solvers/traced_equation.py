"""A user's right-hand side as an equation for the solver."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from data_gen.codegen.evaluate import Evaluator
from data_gen.codegen.graph import Value, smaller
from data_gen.codegen.traced_values import Untraceable
from data_gen.codegen.tracing import trace, traceable_graph, traced_array
from data_gen.solvers.equation import Equation
from data_gen.solvers.polynomials import multiplied_out, staying_nonnegative, totals_of

MAX_STATES = 400
SINGLE_RANGE = (1e-30, 1e30)  # of the constants of an equation that may run in float32


class TracedEquation(Equation):
    """y' = rhs(t, y, as_p(inputs)). Raises `Untraceable` with the reason if `rhs` cannot be followed."""

    def __init__(
        self, rhs: Callable[..., Any], n_states: int, n_inputs: int, as_p: Callable[[np.ndarray], Any]
    ) -> None:
        if n_states > MAX_STATES:
            raise Untraceable(f"it has more than {MAX_STATES} states")
        super().__init__(traceable_graph(), n_states, n_inputs, n_differential=n_states)
        graph = self.graph
        self.start = self.cell_states
        self.slopes = trace(
            graph, rhs, lambda: (self.time, traced_array(self.variables), as_p(traced_array(self.cell_inputs)))
        )
        if len(self.slopes) != n_states:
            raise Untraceable(f"on lilan's symbols it returns {len(self.slopes)} slopes for {n_states} states")

        polynomials = multiplied_out(graph, self.slopes)
        moving = graph.depending_on([self.time, *self.variables])
        self.totals = totals_of(polynomials)
        self.nonnegative, guarded = staying_nonnegative(polynomials, self.variables, moving)
        at_start = {variable.number: state for variable, state in zip(self.variables, self.start, strict=True)}
        guards = [at_start[number] if number in at_start else graph.at(number) for number in sorted(guarded)]
        self.sign_guard = reduce(smaller, guards, graph.value(0))

        # float32 is only for a polynomial in the states: it has no function to overflow, and all its totals are known.
        factors = {factor for polynomial in polynomials for term in polynomial for factor in term}
        sizes = [abs(size) for polynomial in polynomials for size in polynomial.values()]
        operations = {graph.nodes[number].operation for number in moving.intersection(graph.needed(self.slopes))}
        self.allows_single = (
            factors & moving <= set(at_start)
            and operations <= {"leaf", "add", "subtract", "multiply", "negate"}
            and all(SINGLE_RANGE[0] < size < SINGLE_RANGE[1] for size in sizes)
        )

    def states(self, variables: list[Value]) -> list[Value]:
        return variables

    def slopes_at(self, times: np.ndarray, states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """(N, n_states), in NumPy."""
        leaves = [self.time, *self.variables, *self.cell_inputs]
        return Evaluator(self.graph, self.slopes, leaves)(np.column_stack([times, states, inputs]).T).T

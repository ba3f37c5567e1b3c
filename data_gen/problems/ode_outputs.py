"""The derived outputs of an ODE, which the user's function computes from the time, the states and the inputs."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, listing, user_code
from data_gen.codegen.compiler import NativeUnavailable
from data_gen.codegen.evaluate import Evaluator
from data_gen.codegen.graph import Graph, Value
from data_gen.codegen.tracing import symbols, trace
from data_gen.problems.base import Problem
from data_gen.problems.ode_calls import traced_parameters

FORM = "Return a dict of real numbers, such as {'power': p['k'] * y[0]}."
# Of each block, this many points are also computed by the function itself, which reveals an edit or a faulty trace.
CHECKED_POINTS = 16
AGREEMENT = 1e-10  # The two may differ by this fraction of an output's largest size, which allows for rounding.
BLOCK_POINTS = 65_536  # This many points are evaluated at once, so that the temporary arrays stay small.


class DerivedOutputs:
    """The function `outputs(t, y, p)` of an equation, evaluated at many points at once.

    The function is traced into array operations where that is possible, and is otherwise called for each point.
    """

    def __init__(self, function: Callable[..., Mapping[str, Any]], equation: Problem, initial: np.ndarray) -> None:
        """Find the outputs' names by one call, at the `initial` state of the centre of the inputs."""
        if not callable(function):
            raise InputError(f"outputs is a {type(function).__name__}. Give a function of (t, y, p).")
        self.function, self.equation = function, equation
        first = np.concatenate([[equation.start], initial, equation.centre])
        self.names = list(self._returned(first))
        if taken := set(self.names) & {*equation.state_names, "time"}:
            raise InputError(f"outputs returned {listing(sorted(taken))}, which names a state or the time. Rename it.")
        self._at_point(first)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_traced"}

    def __call__(self, times: np.ndarray, states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return the outputs (point, output) at times (point,), states and inputs. NaN states give NaN."""
        values = np.full((len(times), len(self.names)), np.nan)
        solved = np.flatnonzero(~np.isnan(states).any(axis=1))
        for rows in (solved[first : first + BLOCK_POINTS] for first in range(0, len(solved), BLOCK_POINTS)):
            values[rows] = self._at_points(np.column_stack([times[rows], states[rows], inputs[rows]]))
        return values

    def _at_points(self, points: np.ndarray) -> np.ndarray:
        """Evaluate rows that each hold a time, the states and the inputs."""
        if len(points) > 4 * CHECKED_POINTS and self._traced:
            values = self._traced(points.T).T
            if self._agree(values, points):
                # A branch that raises is traced as NaN, so the function itself is asked at such points.
                for row in np.flatnonzero(~np.isfinite(values).all(axis=1)):
                    values[row] = self._at_point(points[row])
                return values
            del self._traced  # The next block traces the function as it is now.
        return np.array([self._at_point(point) for point in points])

    def _at_point(self, point: np.ndarray) -> list[float]:
        returned = self._returned(point)
        if set(returned) != set(self.names):
            raise InputError(f"outputs returned {listing(returned)}, and before {listing(self.names)}. Keep the names.")
        for name, value in returned.items():
            if not isinstance(value, float) and (np.size(value) != 1 or np.asarray(value).dtype.kind not in "fiub"):
                raise InputError(f"outputs returned {' '.join(repr(value).split())[:60]} for '{name}'. {FORM}")
        return [float(np.ravel(returned[name])[0]) for name in self.names]

    def _returned(self, point: np.ndarray) -> dict[str, Any]:
        states, inputs = np.split(point[1:].copy(), [len(self.equation.state_names)])
        with user_code(f"in outputs, at t = {point[0]:g}"), np.errstate(all="ignore"):
            returned = self.function(float(point[0]), states, self.equation.parameters(inputs))
        if not (isinstance(returned, Mapping) and returned and all(isinstance(name, str) for name in returned)):
            raise InputError(f"outputs returned {' '.join(repr(returned).split())[:60]}. {FORM}")
        return dict(returned)

    @cached_property
    def _traced(self) -> Evaluator | None:
        """The function in array operations on the columns of points, or None if it cannot be traced."""
        graph = Graph()
        leaves = graph.leaves("input", 1 + len(self.equation.state_names) + len(self.equation.input_names))
        try:
            return Evaluator(graph, self._trace(graph, leaves), leaves)
        except NativeUnavailable:
            return None

    def checked_trace(self, graph: Graph, leaves: list[Value], points: np.ndarray) -> list[Value]:
        """Return the outputs as nodes of a graph, or raise `NativeUnavailable` unless they are right at the `points`.

        The leaves, like each point, are a time, the states and the inputs.
        """
        values = self._trace(graph, leaves)
        if not self._agree(Evaluator(graph, values, leaves)(points.T).T, points):
            raise NativeUnavailable("its function `outputs` gives other values when it is compiled")
        return values

    def _agree(self, values: np.ndarray, points: np.ndarray) -> bool:
        """Return whether the function itself gives these values, at some of the points."""
        checked = np.linspace(0, len(points) - 1, CHECKED_POINTS).astype(int)
        expected = np.array([self._at_point(point) for point in points[checked]])
        slack = AGREEMENT * np.nan_to_num(np.abs(expected), posinf=0).max(axis=0)
        return bool(np.isclose(values[checked], expected, rtol=0, atol=slack, equal_nan=True).all())

    def _trace(self, graph: Graph, leaves: list[Value]) -> list[Value]:
        equation, n_states = self.equation, len(self.equation.state_names)

        def arguments() -> list[Any]:
            p = traced_parameters(equation.input_names, symbols(leaves[1 + n_states :], False), equation.choices)
            return [symbols(leaves[:1], False)[0], symbols(leaves[1 : 1 + n_states], False), p]

        function, names = self.function, self.names
        try:
            values = trace(graph, lambda t, y, p: list(map(function(t, y, p).__getitem__, names)), arguments)
        except NativeUnavailable as reason:
            raise NativeUnavailable(f"its function `outputs` cannot be compiled, since {reason}") from None
        if len(values) != len(names):
            raise NativeUnavailable("its function `outputs` returns an array in place of a number")
        return values

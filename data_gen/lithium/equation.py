"""The lithium model as an equation for the compiled solver, with its rate coefficients traced from rates.py."""

from collections import defaultdict
from functools import reduce

import numpy as np

from data_gen.codegen.graph import Graph, Value, smaller
from data_gen.codegen.traced_values import Traced
from data_gen.codegen.tracing import trace
from data_gen.lithium.levels import CHARGE, COUNT
from data_gen.lithium.rates import transitions
from data_gen.solvers.equation import Equation


class LithiumEquation(Equation):
    """The rate equations of a cell that holds the levels' densities n, and whose inputs are T_e, n_A and n_per.

    The variables are the fractions n / n_A, and the mean charge Z, which is algebraic. It is solved in float64 only,
    because float32 cannot resolve rates of 5e14 /s over steps of a second.
    """

    def __init__(self) -> None:
        super().__init__(Graph(), n_states=COUNT, n_inputs=3, n_differential=COUNT, n_algebraic=1)
        graph, (temperature, density, _) = self.graph, self.cell_inputs
        *fractions, charge = self.variables
        first = [level * (1 / density) for level in self.cell_states]
        self.start = [*first, graph.dot(CHARGE, first)]
        self.validity = smaller(temperature, density)
        self.invariants, self.nonnegative = np.ones((1, COUNT)), list(range(COUNT))
        self.sign_guard = reduce(smaller, self.cell_states)

        # `flows` holds the net flow from the first to the second level of each pair, by its power of Z.
        powers, targets, sources = transitions(1.0)[0]
        # Marking T as moving selects the fast forms of the functions, which round a little differently.
        rates = trace(graph, lambda T: transitions(T)[1], lambda: [Traced(temperature, moves=True)])
        flows: dict[tuple[int, int], list[Value]] = defaultdict(lambda: [graph.value(0)] * 3)
        for power, target, source, rate in zip(powers.tolist(), targets.tolist(), sources.tolist(), rates, strict=True):
            flow = rate * density**power * fractions[source]
            flows[min(source, target), max(source, target)][power] += flow if source < target else -flow
        # Netting each pair's flows before summing keeps their rounding from stalling the solver.
        gains = defaultdict(list)
        for (lower, upper), (constant, linear, quadratic) in sorted(flows.items()):
            net = constant + charge * (linear + charge * quadratic)
            gains[lower].append(-net)
            gains[upper].append(net)
        self.slopes = [graph.total(gains[level]) for level in range(COUNT)] + [graph.dot(CHARGE, fractions) - charge]

    def states(self, variables: list[Value]) -> list[Value]:
        return [fraction * self.cell_inputs[1] for fraction in variables[:COUNT]]

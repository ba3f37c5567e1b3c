"""Evaluation of an expression graph in NumPy, for many cells at once."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from data_gen.codegen.graph import Graph, Node, Value
from data_gen.codegen.operations import NUMPY_FUNCTIONS, SWITCHES

_EXACT = (*SWITCHES, "entry", "negate")


class _Step(NamedTuple):
    number: int
    function: Callable[..., Any]
    arguments: tuple[int, ...]
    rounds: bool
    spent: set[int]  # These arrays are freed after the step, so that memory does not grow with the graph.


class Evaluator:
    """A function that maps the values of a graph's leaves (leaf, cell) to those of its outputs (output, cell)."""

    def __init__(self, graph: Graph, outputs: Sequence[Value], leaves: Sequence[Value]) -> None:
        self.outputs, self.leaves = [output.number for output in outputs], [leaf.number for leaf in leaves]
        nodes = {number: graph.nodes[number] for number in graph.needed(outputs, set(self.leaves))}
        self.constants = {number: node.data for number, node in nodes.items() if node.operation == "constant"}
        computed = {n: node for n, node in nodes.items() if n not in self.constants and n not in self.leaves}
        last_user = {argument: number for number, node in computed.items() for argument in node.arguments}
        last_user |= dict.fromkeys(self.outputs, -1)
        self.steps = []
        for number, node in computed.items():
            spent = {argument for argument in node.arguments if last_user[argument] == number}
            rounds = node.operation not in _EXACT
            self.steps.append(_Step(number, _function(graph, node), node.arguments, rounds, spent))

    def __call__(self, columns: ArrayLike, jitter: float = 0.0, seed: int = 0) -> np.ndarray:
        """Evaluate the outputs. A `jitter` gives each operation a random relative error, to imitate rounding."""
        columns = np.ascontiguousarray(columns, float)
        rng = np.random.default_rng(seed) if jitter else None
        values: dict[int, Any] = self.constants | dict(zip(self.leaves, columns, strict=True))
        with np.errstate(all="ignore"):  # The side of a branch that is not taken may be undefined.
            for number, function, arguments, rounds, spent in self.steps:
                values[number] = function(*[values[argument] for argument in arguments])
                if rng and rounds:
                    values[number] = values[number] * rng.uniform(1 - jitter, 1 + jitter, columns.shape[1:])
                for argument in spent:
                    del values[argument]
        results = np.empty((len(self.outputs), *columns.shape[1:]))
        for row, output in enumerate(self.outputs):
            results[row] = values[output]
        return results


def _function(graph: Graph, node: Node) -> Callable[..., Any]:
    if node.operation in NUMPY_FUNCTIONS:
        return NUMPY_FUNCTIONS[node.operation]
    table = np.array(graph.tables[node.data])
    if node.operation == "segment":
        return lambda x: (np.searchsorted(table, x, "right") - 1).clip(0)
    return lambda number: table.take(np.asarray(number, int), mode="clip")

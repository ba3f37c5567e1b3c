"""A graph's values in NumPy, for many cells at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from data_gen.codegen.graph import Graph, Value
from data_gen.codegen.operations import NUMPY_FUNCTIONS


def evaluate(graph: Graph, outputs: Sequence[Value], leaves: Sequence[Value], columns: ArrayLike) -> np.ndarray:
    """The outputs (output, cell), where the leaves have the values of `columns` (leaf, cell)."""
    columns = np.asarray(columns, float)
    values: dict[int, Any] = {leaf.number: column for leaf, column in zip(leaves, columns, strict=True)}
    order = [number for number in graph.needed(outputs, values) if number not in values]
    last_user = {argument: number for number in order for argument in graph.nodes[number].arguments}
    wanted = {output.number for output in outputs}
    with np.errstate(all="ignore"):  # the side of a branch that is not taken may be undefined
        for number in order:
            node = graph.nodes[number]
            arguments = [values[argument] for argument in node.arguments]
            if node.operation == "constant":
                values[number] = node.data
            elif node.operation == "segment":
                values[number] = (np.searchsorted(graph.tables[node.data], arguments[0], "right") - 1).clip(0)
            elif node.operation == "entry":
                values[number] = np.take(graph.tables[node.data], np.asarray(arguments[0], int), mode="clip")
            else:
                values[number] = NUMPY_FUNCTIONS[node.operation](*arguments)
            for argument in set(node.arguments) - wanted:
                if last_user[argument] == number:
                    del values[argument]
    results = np.empty((len(outputs), *columns.shape[1:]))
    for row, output in enumerate(outputs):
        results[row] = values[output.number]
    return results

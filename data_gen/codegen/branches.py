"""The work in a graph that only one side of a comparison needs. Where no lane takes that side, it can be skipped."""

from collections import defaultdict
from collections.abc import Container, Sequence
from dataclasses import dataclass

from data_gen.codegen.graph import Graph, Value

LEAST_SKIPPED = 30  # operations: fewer cost less than asking whether they are needed
Side = tuple[int, int, bool]  # the nodes a and b, and whether a < b


@dataclass(frozen=True)
class Branch:
    side: Side
    nodes: list[int]  # each after its arguments


def long_branches(graph: Graph, outputs: Sequence[Value], known: Container[int]) -> list[Branch]:
    """Those of sums and products alone, which can be worked out before any choice among the outputs' nodes."""
    needed = [number for number in graph.needed(outputs, known) if number not in known]
    choices = [graph.at(number) for number in needed if graph.nodes[number].operation == "if_less"]
    chosen = graph.depending_on(choices)
    # For each node, the sides for which it is used. None stands for a use that every lane makes.
    uses: dict[int, set[Side | None]] = defaultdict(set, {output.number: {None} for output in outputs})
    branches: dict[Side, list[int]] = defaultdict(list)
    for number in reversed(needed):
        operation, arguments, _ = graph.nodes[number]
        is_plain = operation in ("add", "subtract", "multiply", "negate") and number not in chosen
        side = next(iter(uses[number])) if is_plain and len(uses[number]) == 1 else None
        if side:
            branches[side].append(number)
        sides = [side] * len(arguments)
        if operation == "if_less" and chosen.isdisjoint(arguments[:2]):
            sides[2:] = [(arguments[0], arguments[1], is_less) for is_less in (True, False)]
        for argument, own in zip(arguments, sides, strict=True):
            uses[argument].add(own)
    return [Branch(side, nodes[::-1]) for side, nodes in branches.items() if len(nodes) >= LEAST_SKIPPED]

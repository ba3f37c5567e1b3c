"""Finding the operations that only one side of a comparison needs, which can be skipped if no lane takes that side."""

from collections import defaultdict
from collections.abc import Container, Sequence

from data_gen.codegen.graph import Graph, Value

MIN_BRANCH_OPERATIONS = 30  # A branch needs this many operations. Fewer cost less than the test that would skip them.
Side = tuple[int, int, bool]  # A side of a comparison is the nodes a and b, and whether a < b there.
Branches = dict[Side, list[int]]  # A branch is the nodes that only its side needs, in topological order.


def long_branches(graph: Graph, outputs: Sequence[Value], known: Container[int]) -> Branches:
    """Return the long branches that consist of sums and products, and that depend on no other comparison's result."""
    needed = [number for number in graph.needed(outputs, known) if number not in known]
    choices = [graph.at(number) for number in needed if graph.nodes[number].operation == "if_less"]
    chosen = graph.depending_on(choices)
    # This maps each node to the sides that use it. None stands for a use that every lane makes.
    uses: dict[int, set[Side | None]] = defaultdict(set, {output.number: {None} for output in outputs})
    branches: Branches = defaultdict(list)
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
    return {side: nodes[::-1] for side, nodes in branches.items() if len(nodes) >= MIN_BRANCH_OPERATIONS}

"""Finding where an equation is not smooth: its poles, its jumps, and the times at which its forcing switches."""

import math
from collections.abc import Sequence
from functools import reduce

from data_gen.codegen.derivatives import gradients
from data_gen.codegen.graph import Graph, Value, choice, if_less, smaller
from data_gen.codegen.operations import CHOICES, STAIRS, SWITCHES

CURVED = 2  # The degree in time that stands for anything that is not piecewise linear.
_POLYNOMIAL = ("leaf", "add", "subtract", "multiply", "negate")


def poles_of(graph: Graph, slopes: Sequence[Value], moving: set[int]) -> list[Value]:
    """Return the polynomial denominators of the slopes. No solution crosses a zero of one, though a long step would.

    A division inside a branch is left out, since the branch may guard it. So is a removable singularity, where the
    numerator is zero too, as in sin(y) / y or in the x / (1 - exp(-x)) of Hodgkin and Huxley's gating rates.
    """
    values = [graph.at(number) for number in graph.needed(slopes) if number in moving]
    branches = {value.number for value in values if value.node.operation in (*CHOICES, "max", "min")}
    polynomials = moving - graph.depending_on(value for value in values if value.node.operation not in _POLYNOMIAL)
    poles = {}
    for number in graph.needed(slopes, branches):
        operation, arguments, _ = graph.nodes[number]
        if operation == "divide" and arguments[1] in polynomials:
            numerator, denominator = map(graph.at, arguments)
            if _where_zero(numerator, denominator).constant != 0:
                poles[denominator.number] = denominator
    return list(poles.values())


def _where_zero(value: Value, zero: Value) -> Value:
    """Rebuild `value` with the constant 0 substituted for the node `zero`."""
    graph = value.graph
    changed = {zero.number: graph.value(0)}
    for number in graph.needed([value], changed):
        operation, arguments, table = graph.nodes[number]
        if number not in changed and table is None and not changed.keys().isdisjoint(arguments):
            changed[number] = graph.apply(operation, *(changed.get(own, graph.at(own)) for own in arguments))
    return changed.get(value.number, value)


def jumps_of(graph: Graph, slopes: Sequence[Value], moving: set[int]) -> list[Value]:
    """Return integer-valued indicators, at least one of which changes wherever a slope may be discontinuous."""
    jumps = {}
    for value in map(graph.at, moving.intersection(graph.needed(slopes))):
        operation, arguments = value.node.operation, value.node.arguments
        if operation in CHOICES and arguments[0] != arguments[1] and not moving.isdisjoint(arguments[:2]):
            side = choice(operation, *value.arguments[:2], 1, 0)
            jumps[side.number] = side
        elif operation in STAIRS:
            jumps[value.number] = value
    return [jumps[number] for number in sorted(jumps)]


def next_switch(graph: Graph, slopes: Sequence[Value], time: Value, states: Sequence[Value]) -> Value | None:
    """Return the first time after `time` of a jump or kink whose condition is piecewise linear in the time alone.

    Examples are t < dose, t % period and np.interp(t, ...). The result is None if the equation has no such switch.
    """
    needed, of_states = graph.needed(slopes), graph.depending_on(states)
    degrees = _degrees_in_time(graph, needed, time, of_states)
    distances = []  # Each reaches zero at a switch.
    for value in map(graph.at, needed):
        deciding = [degrees[argument] for argument in value.node.arguments[:2]]
        if value.node.operation in SWITCHES and max(deciding) == 1:
            distances += _distances(value)
    times = []
    for distance, gradient in zip(distances, gradients(graph, distances, [time]), strict=True):
        if gradient:
            crossing = time - distance / gradient[0]
            times.append(if_less(time, crossing, crossing, math.inf))
    return reduce(smaller, times) if times else None


def _degrees_in_time(graph: Graph, numbers: list[int], time: Value, of_states: set[int]) -> dict[int, int]:
    """Classify each node's dependence on time between switches as constant (0), linear (1) or CURVED."""
    degrees: dict[int, int] = {}
    for number in numbers:
        operation, arguments, _ = graph.nodes[number]
        own = [degrees[argument] for argument in arguments]
        highest = max(own, default=int(number == time.number))
        if number in of_states or highest == CURVED:
            degrees[number] = CURVED
        elif operation in STAIRS:
            degrees[number] = 0
        elif operation in CHOICES:
            degrees[number] = max(own[2:])
        elif operation == "multiply":
            degrees[number] = sum(own)
        elif operation in (*_POLYNOMIAL, "abs", "max", "min") or (operation == "divide" and own[1] == 0):
            degrees[number] = highest
        else:
            degrees[number] = CURVED if highest else 0
    return degrees


def _distances(switch: Value) -> list[Value]:
    """Return the signed distances from a switch's argument to each of the nearest levels at which it switches."""
    graph, (operation, _, table) = switch.graph, switch.node
    x, *others = switch.arguments
    if operation == "abs":
        return [x]
    if operation == "segment":
        levels = [graph.look_up("entry", graph.tables[table], switch + shift) for shift in (0, 1)]
    elif operation == "rint":
        levels = [switch - 0.5, switch + 0.5]
    elif operation in STAIRS:
        levels = [x.apply("floor"), x.apply("floor") + 1]
    else:
        levels = [others[0]] if others[0].number != x.number else []
    return [x - level for level in levels]

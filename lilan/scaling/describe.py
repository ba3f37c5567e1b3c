"""Describe the chosen scaling in words."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from data_gen.base.errors import listing
from data_gen.base.fronts import Front
from data_gen.base.precision import interval_text, span_text
from lilan.scaling.constraints import Constraints
from lilan.scaling.layout import Layout
from lilan.scaling.spec import Scaling
from lilan.scaling.state_measures import absolute_spreads


def describe(
    scaling: Scaling,
    input_names: list[str],
    state_names: list[str],
    layout: Layout | None = None,
    is_steady: bool = False,
) -> list[str]:
    """Return lines that tell the user how times, inputs and states are scaled, and what is checked and conserved."""
    time = scaling.time
    input_kinds = ["choice" if scale.options else "log" if scale.log else "linear" for scale in scaling.inputs]
    input_kinds += ["by Fourier modes"] * (len(input_names) - len(input_kinds))
    state_kinds = [scale.kind if scale.spread else "constant" for scale in scaling.states]
    shown = dict(zip(state_names, state_kinds, strict=True))
    for part in layout.parts() if layout else ():
        if own := part.pca:
            shown = {name: kind for name, kind in shown.items() if name not in state_names[part.inner]}
            shown[f"{part.name} by {own.count - 1}"] = "principal components" + (" of the logarithm" if own.log else "")
        elif part.mesh:
            shown[part.name] = "coordinate network"
    lines = [
        f"time: {time.kind}, from {span_text(time.start, time.end, 6)}",
        f"inputs: {_grouped(input_kinds, input_names)}",
        f"{'outputs' if is_steady else 'states'}: {_grouped(shown.values(), list(shown))}",
    ]
    spreads = absolute_spreads(scaling, layout)
    if layout:
        absolute = [part.name for part in layout.parts() if spreads[part.states].any()]
    else:
        absolute = [name for name, spread in zip(state_names, spreads, strict=True) if spread]
    if absolute:
        lines.append(f"errors: over the spread ({listing(absolute, 8)}), since relative ones would mislead")
    if driven := scaling.of_signals:
        shortest, longest = driven.steps
        lines[0] = f"time: steps from {shortest:.3g} to {longest:.3g}, in runs up to {driven.duration:.3g}"
        lines[1] = lines[1] if input_names else "inputs: none"
        kinds = ("log" if scale.log else "linear" for scale in scaling.signals)
        lines.insert(2, f"signals: {_grouped(kinds, driven.names)}")
    if scaling.in_distribution:
        lines.insert(2, "in distribution: the inputs depend on each other, so how they lie together is checked too")
    if constraints := scaling.constraints:
        texts = [describe_constraint(constraints, index, input_names) for index in range(len(constraints.rows))]
        lines.insert(2, f"constraints that all training inputs obey, and new ones must: {listing(texts, 4)}")
    if layout and layout.end_time_network:
        lines.append("ends: runs end early, and each is stretched to the whole span of times")
    if scaling.failures:
        lines.append("failures: inputs at which runs fail count as out of range")
    for invariant in scaling.invariants:
        value = _sum([*invariant.slopes, invariant.constant], [*input_names, ""])
        lines.append(f"conserved: {_sum(invariant.weights, state_names)} = {value}")
    if is_steady:
        return lines[1:]
    return lines if scaling.invariants else [*lines, "conserved: nothing"]


def describe_constraint(constraints: Constraints, index: int, input_names: list[str]) -> str:
    """Write one linear constraint of the inputs as a sum and the interval in which it lies."""
    row = constraints.rows[index]
    shift = float(np.dot(row.weights, constraints.anchor))
    weights = [float(f"{weight:.4g}") for weight in row.weights]
    return f"{_sum(weights, input_names)} in {interval_text(shift + row.low, shift + row.high, 4)}"


def describe_front(front: Front, state_names: list[str]) -> str:
    return f"front: timed by {front.watched(state_names)}, at {front.describe(state_names)}"


def describe_unenforced(weights: list[float], state_names: list[str]) -> str:
    return (
        f"not kept: {_sum(weights, state_names)} is constant in the data, but is not linear in the inputs, "
        "or lies within other conserved quantities"
    )


def _grouped(kinds: Iterable[str], names: list[str]) -> str:
    groups = defaultdict(list)
    for kind, name in zip(kinds, names, strict=True):
        groups[kind].append(name)
    return "; ".join(f"{kind} ({listing(members, 32 if len(names) <= 64 else 4)})" for kind, members in groups.items())


def _sum(factors: list[float], names: list[str]) -> str:
    pairs = zip(factors, names, strict=True)
    terms = [
        name if f"{factor:.6g}" == "1" and name else f"{factor:.6g} {name}".strip() for factor, name in pairs if factor
    ]
    return " + ".join(terms if len(terms) <= 12 else [*terms[:2], "...", terms[-1]]).replace("+ -", "- ") or "0"

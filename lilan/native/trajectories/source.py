"""A surrogate as one C file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.arrays import divide_up
from data_gen.codegen.compiler import VECTOR_LIBRARY
from lilan.native.checks import distribution_check, error_network_stages
from lilan.native.emitter import Emitter, apply, small_network
from lilan.native.networks import Stages
from lilan.native.source import FOR_PYTHON, WIDEST_VECTOR, Source, network_stages, render, stack_bytes
from lilan.native.trajectories.whole import scratch_points, whole_values
from lilan.nets.architecture import Architecture
from lilan.saved.file import Metadata, Weights
from lilan.scaling.error_measure import FLOOR, LEAST_GUESS, ErrorEstimate
from lilan.scaling.fields import synthesis, waves
from lilan.scaling.knots import Knots
from lilan.scaling.spec import (
    FRONT_GAIN,
    FRONT_MARGIN,
    FRONT_TIME_GAIN,
    MAX_FEATURE,
    MAX_FRONT_LOG,
    FieldScale,
    Scaling,
    hot_options,
)

WIDE = 24  # from so many states on, interpolation writes one row of states at a time
PLAN_VECTORS = 768  # the weights of 1024 times


def generate_source(metadata: Metadata, weights: Weights, export: Mapping[str, Any] = FOR_PYTHON) -> Source:
    scaling, field = metadata.scaling, metadata.scaling.field
    emitter = Emitter(weights)
    stages = network_stages(metadata.architecture, emitter)
    contexts = 2 * (field.patches if field else 1) * stages.context
    vectors = contexts + 200 + 3 * (len(scaling.states) + scaling.n_outputs)
    if knots := metadata.knots:
        vectors += _knot_tables(knots, len(scaling.states), emitter)
    whole: dict[str, Any] = {"layout": None}
    if (layout := metadata.layout) and not layout.is_plain:
        whole = whole_values(layout, emitter, embeds_bases=export is not FOR_PYTHON)
        vectors += contexts + 400 + scratch_points(layout) * (layout.n_inner + 2) * 2 // WIDEST_VECTOR
    stack = stack_bytes(metadata.architecture, vectors)
    front_time = []
    if metadata.architecture.front_time_width:
        front_time = apply(
            emitter.perceptron("front_time", metadata.architecture.front_time_sizes), "features", "output"
        )
    text = render(
        "trajectories/surrogate.c.jinja",
        **export,
        **point_values(metadata, emitter, stages, scaling.n_features),
        tables="\n".join(emitter.tables),
        knots=knots,
        wide=len(scaling.states) >= WIDE,
        front_time=front_time,
        front_time_gain=FRONT_TIME_GAIN,
        front_margin=FRONT_MARGIN,
        front_gain=FRONT_GAIN,
        max_front_log=MAX_FRONT_LOG,
        **whole,
    )
    return Source(text, stack)


def point_values(metadata: Metadata, emitter: Emitter, stages: Stages, n_clues: int) -> dict[str, Any]:
    """What points.c.jinja needs. Its tables go to the `emitter`. The bound's network has `n_clues` features."""
    scaling, field, error_estimate = metadata.scaling, metadata.scaling.field, metadata.error_estimate
    if error_estimate:
        _bound_tables(error_estimate, scaling, emitter)
    return {
        "vector_library": VECTOR_LIBRARY.read_text(),
        "stages": stages,
        "padded": len(_padded(range(len(scaling.states)))),
        "front": _front(metadata.architecture, emitter) if metadata.architecture.front_marks else None,
        "error_estimate": error_network_stages(error_estimate, n_clues, emitter) if error_estimate else None,
        "least_guess": LEAST_GUESS,
        "distribution_check": distribution_check(scaling.in_distribution, emitter),
        "scaling": scaling,
        "time": scaling.time,
        "field": field,
        "shift": field.shift if field else "none",
        "kinds": _scaling_tables(scaling, emitter),
        "softmax": scaling.is_softmax,
        "max_feature": MAX_FEATURE,
        "hot_options": hot_options(scaling.inputs),
        "failures": scaling.failures and small_network(scaling.failures, emitter),
        **(_field_tables(field, emitter) if field else {}),
    }


def _padded(values: ArrayLike, fill: float = 0.0) -> np.ndarray:
    """To whole vectors, along the last axis."""
    *rows, length = np.shape(values)
    return np.concatenate([values, np.full((*rows, -length % WIDEST_VECTOR), fill)], axis=-1)


def _knot_tables(knots: Knots, n_states: int, emitter: Emitter) -> int:
    """Returns how many vectors of stack the interpolation needs."""
    emitter.table(knots.times, "float", "knot_times")
    emitter.table(1 / knots.denominators(), "double", "knot_gains")
    row = n_states + 1 if n_states < WIDE else divide_up(n_states, WIDEST_VECTOR)
    return (len(knots.times) + WIDEST_VECTOR) * (row + 1) + PLAN_VECTORS


def _scaling_tables(scaling: Scaling, emitter: Emitter) -> list[str]:
    """Returns which of the optional steps some state needs."""
    inputs, states, invariants = scaling.inputs, scaling.states, scaling.invariants
    if inputs:
        emitter.table([scale.log for scale in inputs], "int", "input_log")
        for key in ("centre", "gain", "low", "high"):
            emitter.table([getattr(scale, key) for scale in inputs], "double", f"input_{key}")
    if constraints := scaling.constraints:
        emitter.table(constraints.anchor, "double", "constraint_anchor")
        for key in ("weights", "low", "high"):
            emitter.table([getattr(row, key) for row in constraints.rows], "double", f"constraint_{key}")
    units = np.array([scale.unit for scale in states])
    emitter.table(_padded(units), "double", "state_unit")
    steps = {kind: [scale.kind == kind for scale in states] for kind in ("log", "asinh")}
    steps |= {key: [getattr(scale, key) for scale in states] for key in ("order", "from_zero", "nonnegative")}
    needed = [name for name, values in steps.items() if any(values)]
    for name in needed:
        emitter.table(_padded(steps[name]), "int", f"state_{name}")
    if any(scale.power > 1 for scale in states):
        needed.append("power")
        emitter.table(_padded([scale.power for scale in states]), "double", "state_power")
    if any((scale.mean, scale.spread) != (0, 1) for scale in states):
        needed.append("affine")
        for key in ("mean", "spread"):
            emitter.table(_padded([getattr(scale, key) for scale in states]), "float", f"state_{key}")
    if invariants:
        emitter.table([total.slopes for total in invariants], "double", "total_slopes")
        emitter.table([total.constant for total in invariants], "double", "total_constants")
    if scaling.is_softmax:
        emitter.table(_padded(units * invariants[0].weights), "double", "softmax_weights")
    elif invariants:
        emitter.table(_padded([total.weights for total in invariants]), "double", "total_weights")
        emitter.table(
            _padded([np.isin(range(len(states)), total.adjusted) for total in invariants]), "double", "total_adjusted"
        )
    return needed


def _front(size: Architecture, emitter: Emitter) -> Stages:
    return Stages(size.front_marks, apply(emitter.perceptron("front", size.front_sizes), "features", "gaps"), [])


def _bound_tables(error_estimate: ErrorEstimate, scaling: Scaling, emitter: Emitter) -> None:
    units = np.array([scale.unit for scale in scaling.states])
    emitter.table(_padded(error_estimate.steady), "float", "bound_steady")
    emitter.table(_padded(error_estimate.growing), "float", "bound_growing")
    roots = 1 / np.array([scale.power for scale in scaling.states])
    floors = (FLOOR * np.array(error_estimate.sizes) / units) ** roots
    emitter.table(_padded(floors.clip(1e-35, 1e35), 1.0), "float", "bound_floor")
    if scaling.is_softmax:
        weights = units * scaling.invariants[0].weights
        emitter.table(_padded(weights / weights.max()), "float", "bound_shares")
        emitter.table([1 / weights.max()], "double", "bound_per_total")


def _field_tables(field: FieldScale, emitter: Emitter) -> dict[str, Any]:
    """Returns what the field's template needs beside the tables."""
    emitter.table(waves(field.points, field.modes).T / field.points, "double", "field_waves")
    known = np.array(field.known_amplitudes) / field.radius
    known = np.pad(known, ((0, -len(known) % WIDEST_VECTOR), (0, 0)), mode="edge")
    emitter.table(known.T, "float", "known_amplitudes")
    if field.gains:
        emitter.table(field.gains, "double", "field_gains")
    if field.shift == "patches":
        angles = np.outer(field.patch_angles, field.modes)
        emitter.table(np.cos(angles), "float", "patch_cosines")
        emitter.table(np.sin(angles), "float", "patch_sines")
    if field.shift == "phase":
        emitter.table(field.modes, "int", "field_modes")
        (statement,) = apply([emitter.layer(synthesis(field)[None], np.zeros(field.points))], "modes", "field")
        return {"known": len(known), "synthesis": statement}
    return {"known": len(known)}

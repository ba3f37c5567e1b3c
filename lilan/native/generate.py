"""Generate a surrogate as one C file. Its tables say `bound` for the error estimate, and `total` for an invariant."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.arrays import divide_up
from data_gen.codegen.compiler import VECTOR_LIBRARY, VECTOR_MATH, NativeUnavailable
from lilan.native.basis_layout import basis_values
from lilan.native.basis_model import basis_model, is_basis_model
from lilan.native.decoding import decoding_values
from lilan.native.emitter import LANES, MAX_TILE, Emitter, apply, distribution_check, small_network
from lilan.native.namespaces import with_prefix
from lilan.native.networks import Stages, error_network_stages
from lilan.native.signals import layout as signal_layout
from lilan.native.signals.jacobians import jacobian_values
from lilan.native.signals.networks import recurrence
from lilan.native.source import FOR_PYTHON, MAX_STACK_BYTES, Source, network_stages, render, stack_bytes
from lilan.nets.architecture import DRIVEN, OSCILLATION_LIBRARY, RELAX_LIBRARY
from lilan.saved.file import Metadata, Weights, member_prefix, members_of
from lilan.scaling.error_measure import FLOOR, ErrorEstimate
from lilan.scaling.fields import synthesis, waves
from lilan.scaling.layout import Layout
from lilan.scaling.spec import MAX_FEATURE, FieldScale, InputScale, Scaling

WIDE = 24  # From this many states on, interpolation holds states in the lanes, so that it writes memory in order.
PLAN_VECTORS = 768  # The interpolation weights of the 1024 times that knots.c.jinja plans at once fit in these vectors.
Values = dict[str, Any]


def generate_source(
    metadata: Metadata, weights: Weights, export: Mapping[str, Any] = FOR_PYTHON, with_jacobians: bool = False
) -> Source:
    """Generate the C file of a surrogate, with or without signals. `export` holds the values of an export's names.

    Under signals, an export has the Jacobians of a step. For Python, `with_jacobians` gives them in place of the step.
    """
    scaling, size, layout, emitter = metadata.scaling, metadata.architecture, metadata.layout, Emitter(weights)
    values, model_vectors = _model_values(metadata, emitter, embeds_arrays=export is not FOR_PYTHON)
    values, stages = {**export, **values}, values["stages"]
    if metadata.members or (layout and not layout.is_plain):  # The models are combined where the states are decoded.
        layout = layout or Layout(shapes=dict.fromkeys(map(str, range(len(scaling.states))), ()))
        values |= decoding_values(layout, emitter, embeds_bases=export is not FOR_PYTHON)
    if scaling.signals:
        template, n_error_features = "signals/driven.c.jinja", stages.context
        values |= _signal_values(metadata, emitter)
        values["jacobians"] = (with_jacobians or export is not FOR_PYTHON) and jacobian_values(metadata, emitter)
    else:
        template, n_error_features = "trajectories/surrogate.c.jinja", scaling.n_features
        values |= _trajectory_values(metadata, emitter)
    vectors = _stack_vectors(metadata, stages.context, values.get("points", 0)) + values.get("mesh_vectors", 0)
    for index, (own, arrays, supplied) in enumerate(members_of(metadata, weights)):
        text, own_vectors = _member_source(own, arrays, supplied, values["points"], export is not FOR_PYTHON)
        shared, prefix = VECTOR_LIBRARY.read_text() + VECTOR_MATH.read_text(), member_prefix(index)
        values["members"][prefix], vectors = with_prefix(text, prefix, shared), vectors + own_vectors
        values["members_library"] = "" if values["basis"] else VECTOR_MATH.read_text()
    stack = stack_bytes(size, model_vectors + vectors)
    if values.get("jacobians"):
        stack = max(stack, values["jacobians"]["stack_bytes"])
    if with_jacobians and stack > MAX_STACK_BYTES:
        raise NativeUnavailable(f"this network's Jacobians would need more than {MAX_STACK_BYTES:,} bytes of stack")
    values |= _point_values(metadata, emitter, n_error_features)
    return Source(render(template, **values, tables="\n".join(emitter.tables)), stack)


def _model_values(metadata: Metadata, emitter: Emitter, embeds_arrays: bool) -> tuple[Values, int]:
    """Emit the tables of the inner model, and return its values, with the vectors that a basis model's buffers take."""
    size, basis, vectors = metadata.architecture, None, 0
    if is_basis_model(size):
        model = basis_model(metadata, emitter.weights)
        basis, vectors = basis_values(model, metadata, emitter, embeds_arrays)
        stages = Stages(model.n_scores + MAX_TILE, [], [])  # The context holds the scores, which are summed in tiles.
    else:
        stages = network_stages(size, emitter, recurrence if metadata.scaling.signals else None)
    values: Values = {"size": size, "stages": stages, "layout": None, "fields": [], "members": {}}
    return values | {"basis": basis, "is_double": bool(basis and basis["real"] == "double")}, vectors


def _member_source(
    metadata: Metadata, weights: Weights, supplied: list[int], points: int, embeds_arrays: bool
) -> tuple[str, int]:
    """Return the C of one member of a combination without the shared libraries, and its vectors on the stack."""
    emitter = Emitter(weights)
    values, vectors = _model_values(metadata, emitter, embeds_arrays)
    values |= _point_values(metadata, emitter, 0) | {"vector_library": "", "points": points}
    values["layout"] = True  # With any layout, basis.c.jinja leaves out the entry points that a member does not use.
    values["basis"]["vector_math"] = ""
    emitter.table(supplied, "int", "supplied")
    text = render("trajectories/member.c.jinja", **values, tables="\n".join(emitter.tables))
    return text, vectors + _stack_vectors(metadata, 0, points)


def _stack_vectors(metadata: Metadata, context: int, decoded_points: int) -> int:
    """Count, generously, the vectors that the templates keep on the stack beside the network's own layers."""
    scaling, size, n_states = metadata.scaling, metadata.architecture, len(metadata.state_names)
    if scaling.signals:
        decoding = 3 * n_states + 50 if decoded_points else 0  # These hold one step's inner states and coefficients.
        linear_paths = size.linear_paths * (size.latent + n_states)
        return 12 * size.latent + 3 * size.rate_width + 6 * n_states + 200 + decoding + linear_paths
    contexts = 2 * (scaling.field.patches if scaling.field else 1) * context
    # A basis model has counted its own buffers.
    vectors = 0 if is_basis_model(size) else contexts + 200 + 3 * (n_states + scaling.n_outputs)
    if metadata.knots:
        row = n_states + 1 if n_states < WIDE else divide_up(n_states, LANES)
        vectors += (len(metadata.knots.times) + LANES) * (row + 1) + PLAN_VECTORS
    if decoded_points:
        vectors += contexts + 400 + decoded_points * (n_states + 2) * 2 // LANES
    return vectors


def _trajectory_values(metadata: Metadata, emitter: Emitter) -> Values:
    size, knots, front_time = metadata.architecture, metadata.knots, []
    if knots:
        emitter.table(knots.times, "float", "knot_times")
        emitter.table(1 / knots.denominators(), "double", "knot_gains")
    if size.front_time_width:
        front_time = apply(emitter.perceptron("front_time", size.front_time_sizes), "features", "output")
    return {"knots": knots, "wide": len(metadata.state_names) >= WIDE, "front_time": front_time}


def _signal_values(metadata: Metadata, emitter: Emitter) -> Values:
    size, driven = metadata.architecture, metadata.scaling.driven
    _input_tables("signal", metadata.scaling.signals, emitter)
    emitter.table(driven.visited.low if driven.visited else [-MAX_FEATURE] * size.latent, "float", "visited_low")
    emitter.table(driven.visited.high if driven.visited else [MAX_FEATURE] * size.latent, "float", "visited_high")
    return {
        "relax_library": RELAX_LIBRARY.read_text() + (OSCILLATION_LIBRARY.read_text() if size.pairs else ""),
        "is_linear": size.method == DRIVEN,
        "driven": driven,
        "row": signal_layout.row_of(metadata),
        "flag": signal_layout,
    }


def _point_values(metadata: Metadata, emitter: Emitter, n_error_features: int) -> Values:
    """Emit the tables of points.c.jinja, which trajectories and signals both include, and return its values."""
    scaling, size, estimate = metadata.scaling, metadata.architecture, metadata.error_estimate
    field = scaling.field
    if estimate:
        _error_estimate_tables(estimate, scaling, emitter)
    return {
        "vector_library": VECTOR_LIBRARY.read_text(),
        "padded": LANES * divide_up(len(scaling.states), LANES),
        "front": size.front_marks and apply(emitter.perceptron("front", size.front_sizes), "features", "gaps"),
        "error_estimate": estimate and error_network_stages(estimate, n_error_features, emitter),
        "distribution_check": distribution_check(scaling.in_distribution, emitter),
        "scaling": scaling,
        "time": scaling.time,
        "field": field,
        "shift": field.shift if field else "none",
        "kinds": _scaling_tables(scaling, emitter),
        "softmax": scaling.is_softmax,
        "failures": scaling.failures and small_network(scaling.failures, emitter),
        **(_field_tables(field, emitter, not is_basis_model(size)) if field else {}),
    }


def _padded(values: ArrayLike, fill: float = 0.0) -> np.ndarray:
    """Pad the last axis to a multiple of the widest vector."""
    *rows, length = np.shape(values)
    return np.concatenate([values, np.full((*rows, -length % LANES), fill)], axis=-1)


def _input_tables(kind: str, scales: list[InputScale], emitter: Emitter) -> None:
    for key in ("log", "centre", "gain", "low", "high"):
        emitter.table([getattr(scale, key) for scale in scales], "int" if key == "log" else "double", f"{kind}_{key}")


def _scaling_tables(scaling: Scaling, emitter: Emitter) -> list[str]:
    """Emit the tables of the scaling, and return the names of the optional steps that some state needs."""
    inputs, states, invariants = scaling.inputs, scaling.states, scaling.invariants
    if inputs:
        _input_tables("input", inputs, emitter)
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
    if any(scale.offset for scale in states):
        needed.append("offset")
        emitter.table(_padded([scale.offset for scale in states]), "double", "state_offset")
    if any((scale.mean, scale.spread) != (0, 1) for scale in states):
        needed.append("affine")
        for key in ("mean", "spread"):
            emitter.table(_padded([getattr(scale, key) for scale in states]), "float", f"state_{key}")
    if invariants:
        emitter.table([invariant.slopes for invariant in invariants], "double", "total_slopes")
        emitter.table([invariant.constant for invariant in invariants], "double", "total_constants")
    if scaling.is_softmax:
        emitter.table(_padded(units * invariants[0].weights), "double", "softmax_weights")
    elif invariants:
        emitter.table(_padded([invariant.weights for invariant in invariants]), "double", "total_weights")
        adjusted = [np.isin(range(len(states)), invariant.adjusted) for invariant in invariants]
        emitter.table(_padded(adjusted), "double", "total_adjusted")
    return needed


def _error_estimate_tables(error_estimate: ErrorEstimate, scaling: Scaling, emitter: Emitter) -> None:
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


def _field_tables(field: FieldScale, emitter: Emitter, with_synthesis: bool) -> Values:
    """Emit the tables of a periodic field, and return the other values that field.c.jinja needs."""
    emitter.table(waves(field.points, field.modes).T / field.points, "double", "field_waves")
    known = np.array(field.known_amplitudes) / field.radius
    known = np.pad(known, ((0, -len(known) % LANES), (0, 0)), mode="edge")
    emitter.table(known.T, "float", "known_amplitudes")
    if field.gains:
        emitter.table(field.gains, "double", "field_gains")
    if field.shift == "patches":
        angles = np.outer(field.patch_angles, field.modes)
        emitter.table(np.cos(angles), "float", "patch_cosines")
        emitter.table(np.sin(angles), "float", "patch_sines")
    if field.shift == "phase":
        emitter.table(field.modes, "int", "field_modes")
    if field.shift == "phase" and with_synthesis:  # A basis model has the synthesis among its own arrays.
        (statement,) = apply([emitter.layer(synthesis(field)[None], np.zeros(field.points))], "modes", "field")
        return {"known": len(known), "synthesis": statement}
    return {"known": len(known)}

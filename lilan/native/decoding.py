"""The values of pca.c.jinja, mesh.c.jinja and decoded.c.jinja, which turn the inner states into the user's."""

from typing import Any

from data_gen.base.arrays import divide_up
from data_gen.base.coordinates import MAX_AXES
from data_gen.codegen.compiler import NativeUnavailable
from lilan.native.emitter import LANES, Emitter, literal, small_network
from lilan.native.source import MAX_WEIGHTS
from lilan.scaling.layout import Layout
from lilan.scaling.mesh_field import MeshField

SCRATCH_VALUES = 16_384  # About this many inner states wait on the stack to be decoded, which is 128 KiB.


def decoding_values(layout: Layout, emitter: Emitter, embeds_bases: bool) -> dict[str, Any]:
    """Return the templates' values: where each field lies, which states are only copied, and when runs end.

    An export embeds the bases as a table. Python passes them to each call, since a compiler is slow on large tables.
    """
    fields: list[dict[str, Any]] = []
    meshes: list[dict[str, Any]] = []
    plain: list[dict[str, int]] = []
    offset = 0
    for part in layout.parts():
        if own := part.pca:
            places = [part.size, part.states.start, own.count, part.inner.start]
            scales = [literal(1 / own.unit), literal(own.size), literal(own.offset), int(own.log), int(own.nonnegative)]
            fields.append({"form": ", ".join(map(str, [*places, *scales])), "offset": offset})
        elif part.mesh:
            mesh = {"size": part.size, "first": part.states.start, "inner": part.inner.start, "offset": offset}
            meshes.append(mesh | {"field": part.mesh, "network": small_network(part.mesh.network, emitter)})
        elif plain and plain[-1]["first"] + plain[-1]["size"] == part.states.start:
            plain[-1]["size"] += part.size
        else:
            plain.append({"size": part.size, "first": part.states.start, "first_inner": part.inner.start})
        offset += part.basis_rows * LANES * divide_up(part.size, LANES)
    if embeds_bases:
        if offset > MAX_WEIGHTS:
            raise NativeUnavailable(
                f"the bases of its fields have {offset:,} values, and C is limited to {MAX_WEIGHTS:,}"
            )
        emitter.table(layout.tiled_bases(emitter.weights, LANES), name="field_bases")
    return {
        "layout": layout,
        "fields": fields,
        "meshes": meshes,
        "max_axes": MAX_AXES,
        "mesh_vectors": max((_stack_vectors(field) for field in layout.meshes.values()), default=0),
        "from_zero": [part.inner for part in layout.parts() if part.pca and part.pca.from_zero],
        "plain": plain,
        "tile": LANES,
        "max_components": max((own.count for own in layout.pca.values()), default=1),
        "end_time_network": layout.end_time_network and small_network(layout.end_time_network, emitter),
        "points": LANES * min(max(SCRATCH_VALUES // (LANES * layout.n_inner), 1), 16),
    }


def _stack_vectors(field: MeshField) -> int:
    """Count the vectors that a coordinate network keeps on the stack, twice over for the compiler's own copies."""
    return 2 * (field.network.n_features + sum(map(len, field.network.biases)))

"""The values of pca.c.jinja, which decodes fields from their PCA coefficients for trajectories and signals alike."""

from typing import Any

from data_gen.base.arrays import divide_up
from data_gen.codegen.compiler import NativeUnavailable
from lilan.native.emitter import Emitter, literal
from lilan.native.source import MAX_WEIGHTS, WIDEST_VECTOR
from lilan.scaling.layout import Layout


def pca_values(layout: Layout, emitter: Emitter, embeds_bases: bool) -> dict[str, Any]:
    """Return the template's values: where each field lies, and which spans of states are only copied.

    An export embeds the bases as a table. Python passes them to each call, since a compiler is slow on large tables.
    """
    fields: list[dict[str, Any]] = []
    plain: list[dict[str, int]] = []
    offset = 0
    for part in layout.parts():
        size = part.states.stop - part.states.start
        if own := part.pca:
            numbers = [size, part.states.start, own.count, part.inner.start, literal(1 / own.unit), literal(own.size)]
            form = ", ".join(map(str, [*numbers, int(own.log), int(own.nonnegative)]))
            fields.append({"form": form, "offset": offset})
            offset += own.count * WIDEST_VECTOR * divide_up(size, WIDEST_VECTOR)
        elif plain and plain[-1]["first"] + plain[-1]["size"] == part.states.start:
            plain[-1]["size"] += size
        else:
            plain.append({"size": size, "first": part.states.start, "first_inner": part.inner.start})
    if embeds_bases:
        if offset > MAX_WEIGHTS:
            raise NativeUnavailable(
                f"its fields' components have {offset:,} values, and C is limited to {MAX_WEIGHTS:,}"
            )
        emitter.table(layout.tiled_bases(emitter.weights, WIDEST_VECTOR), name="field_bases")
    return {
        "layout": layout,
        "fields": fields,
        "plain": plain,
        "tile": WIDEST_VECTOR,
        "max_components": max((own.count for own in layout.pca.values()), default=1),
    }

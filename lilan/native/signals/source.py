"""A surrogate of signals as one C file."""

from collections.abc import Mapping
from typing import Any

from data_gen.codegen.compiler import NativeUnavailable
from lilan.native.emitter import Emitter
from lilan.native.signals import layout
from lilan.native.signals.networks import recurrence
from lilan.native.source import FOR_PYTHON, MAX_WEIGHTS, Source, render, stack_bytes
from lilan.native.trajectories.pca import pca_values
from lilan.native.trajectories.source import point_values
from lilan.nets.architecture import DRIVEN, RELAX_LIBRARY
from lilan.saved.file import Metadata, Weights, network_weights
from lilan.scaling import signals
from lilan.scaling.spec import MAX_FEATURE


def generate_signal_source(metadata: Metadata, weights: Weights, export: Mapping[str, Any] = FOR_PYTHON) -> Source:
    scaling, size, emitter = metadata.scaling, metadata.architecture, Emitter(weights)
    if sum(array.size for array in network_weights(weights).values()) > MAX_WEIGHTS:
        raise NativeUnavailable(f"the C kernel is limited to {MAX_WEIGHTS:,} weights")
    vectors = 12 * size.latent + 3 * size.rate_width + 6 * len(scaling.states) + 200
    pca: dict[str, Any] = {"fields": []}
    if metadata.layout and metadata.layout.pca:
        pca = pca_values(metadata.layout, emitter, embeds_bases=export is not FOR_PYTHON)
        vectors += 3 * len(scaling.states) + 50  # the inner states of one step, and a field's coefficients
    stack = stack_bytes(size, vectors)
    network = recurrence(size, emitter)
    emitter.table([scale.log for scale in scaling.signals], "int", "signal_log")
    for key in ("centre", "gain", "low", "high"):
        emitter.table([getattr(scale, key) for scale in scaling.signals], "double", f"signal_{key}")
    visited = scaling.driven.visited
    emitter.table(visited.low if visited else [-MAX_FEATURE] * size.latent, "float", "visited_low")
    emitter.table(visited.high if visited else [MAX_FEATURE] * size.latent, "float", "visited_high")
    text = render(
        "signals/driven.c.jinja",
        **export,
        **pca,
        **point_values(metadata, emitter, network.stages, n_clues=network.stages.context),
        tables="\n".join(emitter.tables),
        relax_library=RELAX_LIBRARY.read_text(),
        step=network.step,
        size=size,
        is_linear=size.method == DRIVEN,
        driven=scaling.driven,
        row=layout.row_of(metadata),
        flag=layout,
        rules=signals,
    )
    return Source(text, stack)

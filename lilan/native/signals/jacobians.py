"""The values of jacobians.c.jinja, which differentiates a step."""

from typing import Any, NamedTuple

import numpy as np

from data_gen.base.arrays import divide_up
from lilan.native.emitter import LANES, Emitter, Layer, tile_size
from lilan.nets.architecture import GRU
from lilan.saved.file import Metadata


class Map(NamedTuple):
    """A perceptron with its linear path, if it has one. The tape holds its hidden units' slopes from `slopes` on."""

    layers: list[Layer]
    bypass: Layer | None
    slopes: int


def jacobian_values(metadata: Metadata, emitter: Emitter) -> dict[str, Any]:
    """Return the templates' values, and the bytes of stack that a call needs. The tables are those of the step."""
    size, maps, n_slopes = metadata.architecture, [], 0

    def add(name: str, sizes: list[int], n_linear: int) -> None:
        nonlocal n_slopes
        bypass = None
        if size.linear_paths and size.method != GRU:
            bypass = emitter.layer(emitter.weight(f"{name}.bypass", (1, sizes[0], n_linear)), np.zeros(n_linear))
        maps.append(Map(emitter.perceptron(name, sizes), bypass, n_slopes))
        n_slopes += sum(sizes[1:-1])

    add("decoder", size.decoder_sizes, size.n_outputs)
    if size.method == GRU:
        for kind, n_in in (("ih", size.n_drives + 1), ("hh", size.latent)):
            weight = emitter.weight(f"cell.weight_{kind}_l0", (3 * size.latent, n_in))
            bias = emitter.weight(f"cell.bias_{kind}_l0", (3 * size.latent,))
            maps.append(Map([emitter.layer(weight.T[None], bias)], None, 0))
    else:
        for index in range(size.layers):
            add(f"layers.{index}", size.layer_sizes(index), size.latent // size.layers)

    layers = [layer for one in maps for layer in (*one.layers, one.bypass) if layer]
    tiles = {count for one in layers for count in (tile_size(one.n_out), one.n_out % tile_size(one.n_out)) if count}
    widest = max([1, *(layer.n_out for one in maps for layer in one.layers[:-1])])
    groups = divide_up(size.latent + size.n_signals, LANES)
    per_state = 8 + (2 + 3 * groups if metadata.layout and metadata.layout.pca else 0)
    vectors = n_slopes + 2 * widest + 30 * size.latent + 5 * size.n_drives + per_state * size.n_outputs + 300
    return {
        "maps": maps,
        "tile_size": tile_size,
        "tiles": sorted(tiles),
        "n_slopes": n_slopes,
        "widest": widest,
        "stack_bytes": 4 * LANES * vectors,
    }

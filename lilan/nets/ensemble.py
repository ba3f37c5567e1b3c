"""Join recurrent LiLaNs of one architecture into a single, wider one that gives the mean of their outputs.

The members' weights become diagonal blocks, so every back end and export takes the ensemble as it takes any network.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch

from lilan.nets.architecture import Architecture
from lilan.nets.driven_lilan import Network

Weights = dict[str, np.ndarray]


def joined_networks(size: Architecture, members: Sequence[Weights]) -> tuple[Architecture, Weights]:
    """Return the architecture and the weights of the members' mean."""
    count = len(members)
    if count == 1:
        return size, members[0]
    wider = {key: count * getattr(size, key) for key in ("width", "latent", "rate_width", "initial_modes")}
    whole = size.model_copy(update=wider)
    with torch.random.fork_rng(devices=[]):
        shapes = {name: tensor.shape for name, tensor in Network(whole).state_dict().items()}
    weights = {name: np.zeros(shape, members[0][name].dtype) for name, shape in shapes.items()}
    for index, member in enumerate(members):
        for prefix, places in _places(size, index, count).items():
            share = 1 / count if prefix == "decoder" else 1
            for layer, (rows, columns) in enumerate(pairwise(places)):
                factor, name = share if columns is places[-1] else 1, f"{prefix}.layers.{layer}"
                weights[f"{name}.weight"][0][np.ix_(rows, columns)] += factor * member[f"{name}.weight"][0]
                weights[f"{name}.bias"][0, 0, columns] += factor * member[f"{name}.bias"][0, 0]
            if (name := f"{prefix}.bypass") in weights:  # A linear path feeds only the last outputs.
                columns = places[-1][: member[name].shape[2]]
                weights[name][0][np.ix_(places[0], columns)] += share * member[name][0]
    return whole, weights


def _places(size: Architecture, index: int, count: int) -> dict[str, list[np.ndarray]]:
    """Return for each perceptron of a member where its inputs, hidden units and outputs lie in the joined one."""
    own = size.latent // size.layers
    # A layer holds the real parts of all members' modes, then their imaginary parts, and then the other components.
    groups = [size.pairs, size.pairs, own - 2 * size.pairs]
    in_layer = np.concatenate(
        [count * sum(groups[:place]) + index * group + np.arange(group) for place, group in enumerate(groups)]
    )
    latent = (count * own * np.arange(size.layers)[:, None] + in_layer).ravel()
    seen = np.append(np.arange(size.n_drives), size.n_drives + latent)

    def hidden(width: int) -> np.ndarray:
        return index * width + np.arange(width)

    outputs = np.append(in_layer, count * own + in_layer)
    return {
        "start": [np.arange(size.n_features), hidden(size.rate_width), latent],
        "decoder": [seen, *map(hidden, size.decoder_sizes[1:-1]), np.arange(size.n_outputs)],
    } | {
        f"layers.{layer}": [seen[: size.n_drives + layer * own], hidden(size.rate_width), outputs]
        for layer in range(size.layers)
    }

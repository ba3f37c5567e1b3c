"""The networks of signals as C. A context holds the inputs' features, then the signals', and then the latent."""

import numpy as np

from lilan.native.emitter import Emitter, apply, block, each, literal
from lilan.native.networks import Stages
from lilan.nets.architecture import GRU, Architecture


def recurrence(size: Architecture, emitter: Emitter) -> Stages:
    """Write a recurrent network as C: its first context, its step, and its decoder."""
    encode = [each(size.n_features, "context[i] = features[i];")]
    encode += _mapped(size, emitter, "start", size.start_sizes, "features", f"context + {size.n_drives}")
    decode = ["(void)time;", *_mapped(size, emitter, "decoder", size.decoder_sizes, "context", "outputs")]
    step = _gru(size, emitter) if size.method == GRU else _lilan(size, emitter)
    return Stages(size.n_drives + size.latent, encode, decode, step)


def _mapped(
    size: Architecture, emitter: Emitter, name: str, sizes: list[int], source: str, target: str, skipped: int = 0
) -> list[str]:
    """Write a perceptron, and the linear path that it may have to all but its first `skipped` outputs."""
    lines = apply(emitter.perceptron(name, sizes), source, target)
    if not size.linear_paths:
        return lines
    count = sizes[-1] - skipped
    bypass = emitter.layer(emitter.weight(f"{name}.bypass", (1, sizes[0], count)), np.zeros(count))
    added = each(count, f"({target})[{skipped} + i] += linear[i];")
    return [*lines, *block([f"vec linear[{count}];", *apply([bypass], source, "linear"), added])]


def _lilan(size: Architecture, emitter: Emitter) -> list[str]:
    own = size.latent // size.layers
    lines = [f"vec seen[N_DRIVES + N_LATENT], outputs[{2 * own}];", each(size.n_drives, "seen[i] = context[i];")]
    for index in range(size.layers):
        lines += _mapped(size, emitter, f"layers.{index}", size.layer_sizes(index), "seen", "outputs", skipped=own)
        first = index * own
        place = f"N_DRIVES + {first}"
        arguments = f"outputs, step, is_along_time, y + {first}, context + {place}, seen + {place}"
        lines += [f"oscillate({arguments});"] if size.pairs else []
        lines += [f"relax({arguments});"] if 2 * size.pairs < own else []
    return lines


def _gru(size: Architecture, emitter: Emitter) -> list[str]:
    """Write one step of a GRU, with PyTorch's gates in its order: reset, update and new."""
    count, (least, centre, gain) = size.latent, size.step_feature

    def gates(kind: str, n_in: int, source: str, target: str) -> list[str]:
        weight = emitter.weight(f"cell.weight_{kind}_l0", (3 * count, n_in))
        bias = emitter.weight(f"cell.bias_{kind}_l0", (3 * count,))
        return apply([emitter.layer(weight.T[None], bias)], source, target)

    length = f"(logarithm(larger(step, splat({least:.8e}f))) - (float){literal(centre)}) * (float){literal(gain)}"
    update = [
        "const vec reset = sigmoid(of_drive[i] + of_latent[i]);",
        "const vec kept = sigmoid(of_drive[N_LATENT + i] + of_latent[N_LATENT + i]);",
        "const vec fresh = hyperbolic_tangent(of_drive[2 * N_LATENT + i] + reset * of_latent[2 * N_LATENT + i]);",
        "latent[i] = pick(step > 0.0f, fresh + kept * (latent[i] - fresh), latent[i]);",
        "for (int half = 0; half < 2; half++) y[i][half] = widen(latent + i, half);",
    ]
    return [
        "vec seen[N_DRIVES + 1], of_drive[3 * N_LATENT], of_latent[3 * N_LATENT], *latent = context + N_DRIVES;",
        "(void)is_along_time;",
        each(size.n_drives, "seen[i] = context[i];"),
        f"seen[N_DRIVES] = {length};",
        each(count, "latent[i] = narrow(y[i][0], y[i][1]);"),
        *gates("ih", size.n_drives + 1, "seen", "of_drive"),
        *gates("hh", count, "latent", "of_latent"),
        *block(update, "for (int i = 0; i < N_LATENT; i++) "),
    ]

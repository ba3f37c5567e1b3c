"""The networks of signals as C. A context holds the inputs' features, then the signals', and then the latent."""

from lilan.native.emitter import Emitter, apply, block, each, literal
from lilan.native.networks import Stages
from lilan.nets.architecture import GRU, Architecture


def recurrence(size: Architecture, emitter: Emitter) -> Stages:
    """Write a recurrent network as C: its first context, its step, and its decoder."""
    encode = [each(size.n_features, "context[i] = features[i];")]
    encode += apply(emitter.perceptron("start", size.start_sizes), "features", f"context + {size.n_drives}")
    decode = ["(void)time;", *apply(emitter.perceptron("decoder", size.decoder_sizes), "context", "outputs")]
    step = _gru(size, emitter) if size.method == GRU else _lilan(size, emitter)
    return Stages(size.n_drives + size.latent, encode, decode, step)


def _lilan(size: Architecture, emitter: Emitter) -> list[str]:
    own = size.latent // size.layers
    lines = [f"vec seen[N_DRIVES + N_LATENT], outputs[{2 * own}];", each(size.n_drives, "seen[i] = context[i];")]
    for index in range(size.layers):
        lines += apply(emitter.perceptron(f"layers.{index}", size.layer_sizes(index)), "seen", "outputs")
        first = index * own
        place = f"N_DRIVES + {first}"
        lines.append(f"relax(outputs, step, is_along_time, y + {first}, context + {place}, seen + {place});")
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

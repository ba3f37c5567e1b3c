"""The networks of nets/ as C, in two stages: one runs once for each trajectory, and the other at each of its times."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from lilan.native.emitter import Emitter, apply, apply_with_time, each, each_member
from lilan.nets.architecture import Architecture
from lilan.scaling.error_measure import PREFIX, ErrorEstimate


@dataclass(frozen=True)
class Stages:
    context: int  # This many vectors pass from the first stage to the second.
    encode: list[str]  # These statements compute `context` from `features`.
    decode: list[str]  # These statements compute `outputs` from `context` and `time`.
    step: Sequence[str] = ()  # Under signals, these advance the latent `y` by `step`, and leave it in `context`.


StageWriter = Callable[[Architecture, Emitter], Stages]


def lilan(size: Architecture, emitter: Emitter) -> Stages:
    """Write LiLaN as C, with a loop over the members of its stack of encoders."""
    n_latent, stack = size.latent, size.encoders
    # A member's context is its start, its velocity, and the part of its clock's first layer that time does not touch.
    stride = 2 * n_latent + (size.width if size.clock else 0)
    encoder_sizes, n_outputs = [size.n_features, size.width, n_latent], size.n_outputs if size.variant == "full" else 1
    start, velocity = (emitter.perceptron(name, encoder_sizes, stack) for name in ("start", "velocity"))
    decoder = emitter.perceptron("decoder", [n_latent, *size.hidden, n_outputs], size.decoders)

    encode = [f"vec *own = context + member * {stride};"]
    encode += apply(start, "features", "own", "member") + apply(velocity, "features", f"own + {n_latent}", "member")
    decode = [f"const vec *own = context + member * {stride};", f"vec latent[{n_latent}];"]
    tau = "time"
    if size.clock:
        clock = emitter.perceptron("clock.net", [size.n_features + 1, size.width, n_latent], stack, timed=True)
        scale = emitter.table(np.abs(emitter.weight("clock.scale", (stack, 1, n_latent))) + 1e-3)
        encode.append(each(n_latent, f"own[{n_latent} + i] *= {scale}[member * {n_latent} + i];"))
        encode += apply(clock[:1], "features", f"own + {2 * n_latent}", "member")
        decode += apply_with_time(clock, f"own + {2 * n_latent}", "latent", "member")
        tau = "exponential(latent[i])" if size.exponential_clock else "latent[i]"
    decode.append(each(n_latent, f"latent[i] = own[i] + {tau} * own[{n_latent} + i];"))
    if size.variant == "common_encoder":
        decode += each_member(size.decoders, apply(decoder, "latent", "outputs + output", "output"), "output")
    else:
        decode += apply(decoder, "latent", "outputs + member", "member" if size.decoders > 1 else "0")
    return Stages(stack * stride, each_member(stack, encode), each_member(stack, decode))


def sulzer_buck(size: Architecture, emitter: Emitter) -> Stages:
    n_latent = size.latent
    velocity = emitter.perceptron("velocity", [n_latent, size.width, n_latent])
    encode = apply(emitter.perceptron("encoder", [size.n_features, size.width, n_latent]), "features", "context")
    encode += apply(velocity, "context", f"context + {n_latent}")
    decode = [f"vec latent[{n_latent}];", each(n_latent, f"latent[i] = context[i] + time * context[{n_latent} + i];")]
    decode += apply(emitter.perceptron("decoder", [n_latent, *size.hidden, size.n_outputs]), "latent", "outputs")
    return Stages(2 * n_latent, encode, decode)


def deeponet(size: Architecture, emitter: Emitter) -> Stages:
    """Write a DeepONet as C, with a loop over the branch and trunk of each output."""
    n_latent, stack = size.latent, size.n_outputs
    branch = emitter.perceptron("branch", [size.n_features, *size.hidden, n_latent], stack)
    encode = apply(branch, "features", f"context + member * {n_latent}", "member")
    trunk = emitter.perceptron("trunk", [1, *size.hidden, n_latent], stack)
    decode = [f"vec trunk[{n_latent}];", *apply(trunk, "&time", "trunk", "member"), "outputs[member] = splat(0.0f);"]
    decode.append(each(n_latent, f"outputs[member] += context[member * {n_latent} + i] * trunk[i];"))
    return Stages(stack * n_latent, each_member(stack, encode), each_member(stack, decode))


def direct(size: Architecture, emitter: Emitter) -> Stages:
    net = emitter.perceptron("net", [size.n_features + 1, *size.hidden, size.n_outputs], timed=True)
    return Stages(size.width, apply(net[:1], "features", "context"), apply_with_time(net, "context", "outputs"))


def error_network_stages(error_estimate: ErrorEstimate, n_features: int, emitter: Emitter) -> Stages:
    """Write the error network, whose second stage puts the logarithm of its factor into `factor`."""
    net = emitter.perceptron(PREFIX.rstrip("."), [n_features + 1, *error_estimate.widths, 1], timed=True)
    return Stages(net[0].n_out, apply(net[:1], "features", "context"), apply_with_time(net, "context", "factor"))


# A network that is neither listed here nor in basis_model.py, such as the neural ODE, predicts through PyTorch.
STAGES: dict[str, StageWriter] = {write.__name__: write for write in (lilan, sulzer_buck, deeponet, direct)}

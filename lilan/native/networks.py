"""Each network of nets/ as C, in two stages: once for each trajectory, and once for each of its times."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lilan.native.emitter import Emitter, apply, apply_with_time, each, each_member
from lilan.nets.architecture import Architecture


@dataclass(frozen=True)
class Stages:
    context: int  # how many vectors pass from the first stage to the second
    encode: list[str]  # features -> context
    decode: list[str]  # context, time -> outputs


def lilan(size: Architecture, c: Emitter) -> Stages:
    m, stack = size.latent, size.encoders
    stride = 2 * m + size.width * size.clock
    start, velocity = (c.perceptron(name, [size.n_features, size.width, m], stack) for name in ("start", "velocity"))
    decoder = c.perceptron("decoder", [m, *size.hidden, size.n_outputs if size.variant == "full" else 1], size.decoders)

    encode = [f"vec *own = context + member * {stride};"]
    encode += apply(start, "features", "own", "member") + apply(velocity, "features", f"own + {m}", "member")
    decode = [f"const vec *own = context + member * {stride};", f"vec latent[{m}];"]
    tau = "time"
    if size.clock:
        clock = c.perceptron("clock.net", [size.n_features + 1, size.width, m], stack, timed=True)
        scale = c.table(np.abs(c.weight("clock.scale", (stack, 1, m))) + 1e-3)
        encode.append(each(m, f"own[{m} + i] *= {scale}[member * {m} + i];"))
        encode += apply(clock[:1], "features", f"own + {2 * m}", "member")
        decode += apply_with_time(clock, f"own + {2 * m}", "latent", "member")
        tau = "exponential(latent[i])" if size.exponential_clock else "latent[i]"
    decode.append(each(m, f"latent[i] = own[i] + {tau} * own[{m} + i];"))
    if size.variant == "common_encoder":
        decode += each_member(size.decoders, apply(decoder, "latent", "outputs + output", "output"), "output")
    else:
        decode += apply(decoder, "latent", "outputs + member", "member" if size.decoders > 1 else "0")
    return Stages(stack * stride, each_member(stack, encode), each_member(stack, decode))


def sulzer_buck(size: Architecture, c: Emitter) -> Stages:
    m = size.latent
    encode = apply(c.perceptron("encoder", [size.n_features, size.width, m]), "features", "context")
    encode += apply(c.perceptron("velocity", [m, size.width, m]), "context", f"context + {m}")
    decode = [f"vec latent[{m}];", each(m, f"latent[i] = context[i] + time * context[{m} + i];")]
    decode += apply(c.perceptron("decoder", [m, *size.hidden, size.n_outputs]), "latent", "outputs")
    return Stages(2 * m, encode, decode)


def deeponet(size: Architecture, c: Emitter) -> Stages:
    m, stack = size.latent, size.n_outputs
    branch = c.perceptron("branch", [size.n_features, *size.hidden, m], stack)
    encode = apply(branch, "features", f"context + member * {m}", "member")
    decode = [
        f"vec trunk[{m}];",
        *apply(c.perceptron("trunk", [1, *size.hidden, m], stack), "&time", "trunk", "member"),
    ]
    decode += ["outputs[member] = splat(0.0f);", each(m, f"outputs[member] += context[member * {m} + i] * trunk[i];")]
    return Stages(stack * m, each_member(stack, encode), each_member(stack, decode))


def direct(size: Architecture, c: Emitter) -> Stages:
    net = c.perceptron("net", [size.n_features + 1, *size.hidden, size.n_outputs], timed=True)
    return Stages(size.width, apply(net[:1], "features", "context"), apply_with_time(net, "context", "outputs"))


# A network that is not listed, such as the neural ODE, predicts through PyTorch.
STAGES: dict[str, Callable[[Architecture, Emitter], Stages]] = {
    emit.__name__: emit for emit in (lilan, sulzer_buck, deeponet, direct)
}

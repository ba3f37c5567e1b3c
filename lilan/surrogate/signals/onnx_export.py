"""The start and one step of a surrogate with signals, as two ONNX models with a free batch axis."""

from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from lilan.scaling.fields import example_inputs
from lilan.surrogate.onnx_export import check_reproduced, exported, open_session, weights_for_onnx
from lilan.surrogate.signals.module import Steps
from lilan.surrogate.surrogate import Surrogate, metadata_of
from lilan.surrogate.torch_backend import users_module

CHECKED_STEPS = 4  # The export is checked on this many steps, so that it also reads a latent that it wrote itself.


class _Start(nn.Module):
    def __init__(self, steps: Steps) -> None:
        super().__init__()
        self.steps = steps

    def forward(self, inputs: Tensor) -> Tensor:
        return self.steps.start(inputs)


class _Step(nn.Module):
    def __init__(self, steps: Steps) -> None:
        super().__init__()
        self.steps = steps

    def forward(self, latent: Tensor, dt: Tensor, signals: Tensor) -> tuple[Tensor, Tensor]:
        return self.steps.unchecked_step(latent, dt, signals)


def onnx_step_models(surrogate: Surrogate) -> dict[str, bytes]:
    """Return the two models by file name, after checking them against PyTorch. All their arrays are float64.

    start.onnx maps `inputs` (batch, n_in) to `latent`. surrogate.onnx maps `latent`, `dt` (batch) and `signals` (batch,
    n_signals) to `next_latent` and `states`.
    """
    metadata = metadata_of(surrogate)
    module = cast(Steps, users_module(metadata, weights_for_onnx(surrogate)))
    # The example has several cells, because an axis of length one would be frozen.
    inputs, dt = example_inputs(metadata.scaling).repeat(3, axis=0), np.median(np.diff(metadata.times)) * np.arange(3)
    low, high = np.transpose([(scale.low, scale.high) for scale in metadata.scaling.signals])
    signals, latent = low + np.outer([0.3, 0.5, 0.7], high - low), module.start(torch.tensor(inputs))
    given = torch.tensor(dt), torch.tensor(signals)
    start = exported(_Start(module), (torch.tensor(inputs),), {"inputs": "batch"}, ["latent"], surrogate)
    axes = dict.fromkeys(("latent", "dt", "signals"), "batch")
    step = exported(_Step(module), (latent, *given), axes, ["next_latent", "states"], surrogate)

    (rows,), session, found, expected = (
        open_session(start, 1).run(None, {"inputs": inputs}),
        open_session(step, 1),
        [],
        [],
    )
    for _ in range(CHECKED_STEPS):
        rows, own = session.run(None, {"latent": rows, "dt": dt, "signals": signals})
        latent, states = module.unchecked_step(latent, *given)
        found.append(own)
        expected.append(states.numpy())
    check_reproduced(np.array(found), np.array(expected))
    return {"start.onnx": start, "surrogate.onnx": step}

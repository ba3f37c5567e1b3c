"""Shift symmetry inside a surrogate. The network sees the initial field shifted, and its outputs are shifted back."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from lilan.nets.scaling import Constants
from lilan.scaling.fields import synthesis, waves
from lilan.scaling.spec import FieldScale


class FieldFrames(Constants):
    """The shifted frames of reference in which a network sees a periodic field.

    With shift = patches, there is one frame for each patch of points, and the network gives that patch. With shift =
    phase, there is one frame, in which the strongest mode has phase zero, and the network gives Fourier coefficients.
    Otherwise the only frame is the field's own.
    """

    def __init__(self, field: FieldScale, dtype: torch.dtype) -> None:
        super().__init__()
        self.shift, self.points = field.shift, field.points
        self.keep(dtype, synthesis=synthesis(field))
        self.keep(
            torch.float64,
            analysis=waves(field.points, field.modes) / field.points,
            gains=np.tile(field.gains, 2),
            modes=field.modes,
            output_modes=range(len(field.output_gains)),
            patch_angles=field.patch_angles,
        )

    def coefficients(self, inputs: Float[Tensor, "batch input"]) -> Tensor:
        """Return the Fourier coefficients of the initial field, first of its cosines and then of its sines."""
        return inputs[:, -self.points - 1 : -1] @ self.analysis

    def forward(self, coefficients: Tensor, first_only: bool) -> tuple[Tensor, Tensor]:
        """Return the field's features in each frame (batch, frame, feature), and the frames' angles (batch, frame)."""
        if first_only and self.shift == "patches":
            return (coefficients * self.gains)[:, None], coefficients.new_zeros(coefficients.shape[0], 1)
        if self.shift == "phase":
            cosine, sine = coefficients.chunk(2, dim=1)
            strengths = torch.where(self.modes > 0, cosine**2 + sine**2, 0)  # The mean has no phase.
            strongest = strengths.argmax(dim=1, keepdim=True)
            # The angle is taken in float32, the only type in which ONNX Runtime has an arc tangent.
            phases = torch.atan2(sine.gather(1, strongest).float(), cosine.gather(1, strongest).float())
            angles = phases.double() / self.modes[strongest].clamp_min(1)
        else:
            angles = self.patch_angles.expand(coefficients.shape[0], -1)
        return _rotate(coefficients[:, None], angles[:, :, None] * self.modes) * self.gains, angles

    def assemble(self, outputs: Float[Tensor, "batch frame time output"], angles: Tensor) -> Tensor:
        """Join the outputs of all frames into fields (batch, time, points + 1)."""
        if self.shift == "none":
            return outputs[:, 0]
        if self.shift == "phase":
            fields = _rotate(outputs[:, 0], -angles[:, :, None] * self.output_modes) @ self.synthesis
        else:
            fields = outputs.transpose(1, 2).flatten(2)[:, :, : self.points]
        return torch.cat([fields, fields[:, :, :1]], dim=2)

    def disassemble(self, fields: Float[Tensor, "batch state"], angles: Tensor) -> Tensor:
        """Return the outputs that `assemble` would turn into these fields. There must be only one frame."""
        if self.shift != "phase":
            return fields
        coefficients = fields[:, :-1] @ torch.linalg.pinv(self.synthesis.double()).to(fields.dtype)
        return _rotate(coefficients, angles * self.output_modes)


def _rotate(coefficients: Tensor, angles: Tensor) -> Tensor:
    """Return the Fourier coefficients of u(x + shift), where `angles` is each mode times the shift."""
    a, b = coefficients.chunk(2, dim=-1)
    cosine, sine = angles.to(a.dtype).cos(), angles.to(a.dtype).sin()
    return torch.cat([a * cosine + b * sine, b * cosine - a * sine], dim=-1)

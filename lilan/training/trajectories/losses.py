"""The losses, on reduced states."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from lilan.nets.model import Scaled
from lilan.nets.perceptron import Perceptron
from lilan.nets.scaling import SMALLEST, Constants, StateScaler
from lilan.scaling.spec import FRONT_MARGIN
from lilan.training.settings import Hparams

READERS = ("start", "velocity", "clock.net", "encoder", "branch", "net")  # the perceptrons of nets/ that read inputs
MIN_GAP, SHORT_GAP = 1e-9, 1e-3  # of the scaled time. Within a shorter gap than the second, a shift counts no more.
SHAPE_WEIGHT, CLOCK_WEIGHT, FRONT_TIME_WEIGHT = 0.2, 0.1, 10.0
NORM_FRACTION = 0.25  # of its weight, that R2 keeps where a plan weighs the states: it sees only the largest of them
LARGE_FRONT_ERROR = 2e-4  # from which its square counts for more, so that the worst trajectories are not neglected


class Batch(NamedTuple):
    features: Tensor  # The first five fields are the model's `Scaled`
    angles: Tensor
    invariants: Tensor
    times: Tensor
    ramp: Tensor
    states: Tensor  # reduced; for a field that is trained by patches, only its first patch
    norms: Tensor  # of the true states, as `Loss.norms` gives them
    marks: Tensor  # with a front's clock, the shares of the scaled time at even shares of the arc; else no columns

    @property
    def scaled(self) -> Scaled:
        return Scaled(*self[:5])


@dataclass(frozen=True)
class LossWeights:
    """How much each state counts in the loss, and how strongly the weights that read each feature are penalised."""

    states: list[float]  # They have a mean of 1.
    is_coefficient: list[bool]  # The error of a PCA coefficient is measured against its field's spread, not its own.
    input_penalties: Sequence[float] = ()


class Loss(Constants):
    """mixed: the mean absolute error after scaling, plus R2, plus the mean absolute error over each state's spread.

    published: 10 ** mean |log10 x - log10 x_hat| for each trajectory of an ODE, and R2 for a PDE.
    relative: mean |(x - x_hat) / x|.
    """

    def __init__(
        self,
        scaler: StateScaler,
        hparams: Hparams,
        sample: Tensor,
        is_field: bool,
        loss_weights: LossWeights | None = None,
    ) -> None:
        """`sample` (point, state) is reduced training states."""
        super().__init__()
        self.flatten, self.hparams, self.is_field = scaler.flatten, hparams, is_field
        spread = sample.double().std(dim=0, correction=0)  # the squares may not fit float32
        largest = (scaler.unit * sample.abs().amax(dim=0)).max().clamp_min(1e-300)  # of any physical state
        weights, self.norm_weight = torch.ones_like(spread), hparams.norm_weight
        if loss_weights:
            weights = torch.tensor(loss_weights.states)
            spread = torch.where(torch.tensor(loss_weights.is_coefficient), 1, spread)
            self.norm_weight *= NORM_FRACTION
        self.keep(
            sample.dtype,
            unit=(scaler.unit / largest).clamp_max(1e30).tolist(),
            per_spread=torch.where(spread > 0, weights / spread, 0).tolist(),
            weights=weights.tolist(),
        )
        is_log = scaler.is_log.tolist() if "log" in scaler.kinds else [False] * len(spread)
        self.keep(sample.dtype, uncounted=[0 if own else -math.inf for own in is_log])  # zero has no logarithm
        self.least_norm = 1e-3 * float(self.norms(sample).mean())  # states may pass through zero

    def norms(self, states: Tensor) -> Tensor:
        """Euclidean norms in physical proportions. A patch counts as if the whole field were like it."""
        count = states.shape[-1]
        return torch.linalg.vector_norm(states * self.unit[:count], dim=-1) * (len(self.unit) / count) ** 0.5

    def relative_error(self, predicted: Float[Tensor, "batch time state"], batch: Batch) -> Tensor:
        return self.norms(predicted - batch.states) / batch.norms.clamp_min(self.least_norm)

    def forward(self, predicted: Float[Tensor, "batch time state"], batch: Batch) -> Float[Tensor, ""]:
        hparams, truth = self.hparams, batch.states
        if hparams.loss == "relative":
            errors = (predicted - truth).abs() / truth.abs().clamp_min(SMALLEST)
            return torch.where(truth != 0, errors, 0).mean()
        if self.is_field:
            return self.relative_error(predicted, batch).mean()
        scaled = (self.flatten(predicted) - self.flatten(truth)).abs() * (truth > self.uncounted)
        if hparams.loss == "published":
            return scaled.mean(dim=(1, 2)).exp().mean()  # 10 ** mean |log10| is exp(mean |ln|)
        loss = (scaled * self.weights).mean()
        if self.norm_weight:
            loss = loss + self.norm_weight * self.relative_error(predicted, batch).mean()
        if hparams.spread_weight:
            loss = loss + hparams.spread_weight * ((predicted - truth).abs() * self.per_spread).mean()
        return loss


class InputPenalty:
    """On the squares of the weights that read the inputs. It keeps a network smooth between few runs."""

    def __init__(self, network: nn.Module, strengths: Sequence[float]) -> None:
        count = len(strengths)
        perceptrons = {name: one for name, one in network.named_modules() if isinstance(one, Perceptron)}
        readers = [one for name, one in perceptrons.items() if name in READERS and one.sizes[0] in (count, count + 1)]
        self.layers, self.strengths = [one.layers[0] for one in readers], torch.tensor(strengths)

    def __call__(self) -> Tensor | float:
        if not self.layers:
            return 0.0
        weights = torch.cat([layer.weight[:, : len(self.strengths)] for layer in self.layers], dim=2)
        return weights.square().sum(dim=2).mean(dim=0) @ self.strengths.to(weights)


def clock_loss(found: Float[Tensor, "batch mark"], true: Float[Tensor, "batch mark"]) -> Float[Tensor, ""]:
    """The marks' errors in time, which count for most where the state moves fastest, and those of their gaps' shape."""
    gaps = true.diff(dim=1).clamp_min(MIN_GAP)
    shift = (found - true)[:, 1:].abs() / (gaps + SHORT_GAP)
    shape = (found.diff(dim=1).clamp_min(MIN_GAP) / gaps).log().abs()
    return CLOCK_WEIGHT * (shift + SHAPE_WEIGHT * shape).mean()


def front_time_loss(found: Float[Tensor, "batch 1"], true: Float[Tensor, "batch 1"]) -> Float[Tensor, ""]:
    """On shares of the scaled time. Where a trajectory has no front before its end, any later one is right."""
    error = torch.where(true < 1 - FRONT_MARGIN, found - true, (1 - found).clamp_min(0)).abs()
    return FRONT_TIME_WEIGHT * (error + error.square() / LARGE_FRONT_ERROR).mean()

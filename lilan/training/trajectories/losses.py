"""The losses of training, which compare reduced states."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from lilan.nets.model import Model, Scaled
from lilan.nets.perceptron import Perceptron
from lilan.nets.scaling import SMALLEST, Constants
from lilan.scaling.spec import FRONT_MARGIN
from lilan.scaling.state_measures import absolute_spreads
from lilan.training.settings import Hparams

READERS = ("start", "velocity", "clock.net", "encoder", "branch", "net")  # These perceptrons read the inputs.
# Gaps in scaled time are at least the first. Within a shorter gap than the second, a shift counts no more.
MIN_GAP, SHORT_GAP = 1e-9, 1e-3
# These weigh the clock's gaps against its shifts, and the clock and the front's time against the states. An error in
# the front's time moves every state, so it counts most.
SHAPE_WEIGHT, CLOCK_WEIGHT, FRONT_TIME_WEIGHT = 0.2, 0.1, 10.0
# The norm's term keeps this fraction of its weight beside loss weights, as it sees only the largest states.
NORM_FRACTION = 0.25
LEAST_NORM = 1e-3  # A relative error divides by at least this fraction of the mean norm, since a norm may be zero.
# Beyond this error in scaled time its square dominates, so that the worst fronts are not neglected.
LARGE_FRONT_ERROR = 2e-4
# A small peak raises its state's weight by at most this factor. Without a limit, a trajectory in which a species never
# forms would outweigh all others while the network still predicts that species there.
MAX_GAIN = 100.0


class Batch(NamedTuple):
    """Scaled inputs and times, with the true states at those times."""

    features: Tensor  # The first five fields are the model's `Scaled`.
    angles: Tensor
    invariants: Tensor
    times: Tensor
    ramp: Tensor
    states: Tensor  # They are reduced. A field that is trained by patches has only its first patch.
    norms: Tensor  # These are the true states' norms, as `Loss.norms` gives them.
    gains: Tensor  # They are (batch, state), as `Loss.gains` gives them. Without a front's clock there are none.
    marks: Tensor  # These fractions of the scaled time cut the arc evenly. Without a front's clock there are none.

    @property
    def scaled(self) -> Scaled:
        return Scaled(*self[:5])


@dataclass(frozen=True)
class LossWeights:
    """The weight of each state in the loss, and the penalty on the network's weights that read each feature."""

    states: list[float]  # They have a mean of 1.
    is_coefficient: list[bool]  # The error of a PCA coefficient is measured against its field's spread, not its own.
    input_penalties: Sequence[float] = ()


class Loss(Constants):
    """The loss on the states, of the kind that hparams.loss names.

    - mixed: the mean absolute error after scaling, plus the relative L2 error, plus the error over each spread.
      A state whose measure is absolute stays out of the relative error, and gives its share of that term's weight to
      its error over the spread. With a front's clock, `gains` limit the spread by each trajectory's own peak.
    - published: 10 ** mean |log10 x - log10 x_hat| for each trajectory of an ODE, and the relative L2 error for a PDE.
    - relative: mean |(x - x_hat) / x|.
    - squared: the root mean square error after scaling. Under a linear scale, it is least for the mean of noisy runs.
    """

    def __init__(
        self,
        model: Model,
        hparams: Hparams,
        sample: Tensor,
        is_field: bool,
        loss_weights: LossWeights | None = None,
    ) -> None:
        """Take the states' spreads and sizes from `sample`, which holds reduced training states (point, state)."""
        super().__init__()
        scaler = model.states
        self.flatten, self.hparams, self.is_field = scaler.flatten, hparams, is_field
        spread = sample.double().std(dim=0, correction=0)  # The squares may not fit float32.
        weights, norm_weight = torch.ones_like(spread), hparams.norm_weight
        is_absolute = torch.from_numpy(absolute_spreads(model.scaling) > 0)
        if loss_weights:
            weights, is_coefficient = torch.tensor(loss_weights.states), torch.tensor(loss_weights.is_coefficient)
            spread = torch.where(is_coefficient, 1, spread)
            is_absolute &= ~is_coefficient  # Together they have about their field's norm, which never vanishes.
            norm_weight *= NORM_FRACTION
        self.norm_weight = norm_weight * (1 - float((weights * is_absolute).sum() / weights.sum()))
        self.spread_weight, self.has_absolute = hparams.spread_weight, bool(is_absolute.any())
        per_spread = torch.where(spread > 0, weights / spread, 0)
        if self.has_absolute:
            per_spread *= hparams.spread_weight + norm_weight * is_absolute.double()
            self.spread_weight = 1.0

        def proportions(units: Tensor, states: Tensor) -> Tensor:
            """Divide the units by the largest physical state, so that a norm fits float32."""
            return (units / (units * states.abs().amax(dim=0)).max().clamp_min(1e-300)).clamp_max(1e30)

        self.keep(
            sample.dtype,
            unit=proportions(scaler.unit * ~is_absolute, sample).tolist(),
            per_spread=per_spread.tolist(),
            weights=weights.tolist(),
            spread_of_decades=(spread * torch.tensor([s.kind != "linear" for s in model.scaling.states])).tolist(),
        )
        is_log = [scale.kind == "log" for scale in model.scaling.states]
        self.keep(sample.dtype, uncounted=[0 if own else -math.inf for own in is_log])  # Zero has no logarithm.
        self.least_norm = LEAST_NORM * float(self.norms(sample).mean())
        if self.has_absolute:
            # The states that are left may be zero together, and only a logarithm resolves less than its unit.
            knees = self.unit * (self.uncounted < 0) * (scaler.spread != 0)
            self.least_norm = max(self.least_norm, float(knees.max()), SMALLEST)
            shifted = sample + scaler.offset / scaler.unit
            units = proportions(scaler.unit, shifted)
            self.keep(torch.float64, every_unit=units.tolist(), offsets=(units * scaler.offset / scaler.unit).tolist())
            self.least_whole_norm = LEAST_NORM * float(torch.linalg.vector_norm(shifted * units, dim=-1).mean())

    def norms(self, states: Tensor) -> Tensor:
        """Return the Euclidean norms of the states that have a relative measure, in physical proportions.

        A patch counts as if the whole field were like it.
        """
        count = states.shape[-1]
        return torch.linalg.vector_norm(states * self.unit[:count], dim=-1) * (len(self.unit) / count) ** 0.5

    def gains(self, states: Float[Tensor, "batch time state"]) -> Float[Tensor, "batch state"]:
        """Return the factors on each state's error over its spread, from whole trajectories of true states.

        A state that spans decades has its spread from the trajectories where it is largest, so that term would ignore
        its peak in the others. No values between zero and a peak spread by more than half of it, so that is the limit.
        """
        half_peaks = states.abs().amax(dim=1).clamp_min(SMALLEST) / 2
        return (self.spread_of_decades / half_peaks).clamp(1, MAX_GAIN)

    def norm_error(self, predicted: Float[Tensor, "batch time state"], batch: Batch) -> Tensor:
        """Return the relative L2 error of the states that have a relative measure."""
        return self.norms(predicted - batch.states) / batch.norms.clamp_min(self.least_norm)

    def relative_error(self, predicted: Float[Tensor, "batch time state"], batch: Batch) -> Tensor:
        """Return the relative L2 error of all states, which is logged as val/relative_error."""
        if not self.has_absolute:
            return self.norm_error(predicted, batch)
        errors = torch.linalg.vector_norm((predicted - batch.states) * self.every_unit, dim=-1)
        norms = torch.linalg.vector_norm(batch.states * self.every_unit + self.offsets, dim=-1)
        return errors / norms.clamp_min(self.least_whole_norm)

    def forward(self, predicted: Float[Tensor, "batch time state"], batch: Batch) -> Float[Tensor, ""]:
        """Return the loss of the predicted reduced states."""
        hparams, truth = self.hparams, batch.states
        if hparams.loss == "relative":
            errors = (predicted - truth).abs() / truth.abs().clamp_min(SMALLEST)
            return torch.where(truth != 0, errors, 0).mean()
        if self.is_field:
            if hparams.loss == "squared":
                return (predicted - truth).square().mean().add(SMALLEST).sqrt()
            return self.norm_error(predicted, batch).mean()
        scaled = (self.flatten(predicted) - self.flatten(truth)).abs() * (truth > self.uncounted)
        if hparams.loss == "published":
            return scaled.mean(dim=(1, 2)).exp().mean()  # 10 ** mean |log10| is exp(mean |ln|)
        if hparams.loss == "squared":  # The root gives the gradient the size for which the penalties were chosen.
            return (scaled.square() * self.weights).mean().add(SMALLEST).sqrt()
        loss = (scaled * self.weights).mean()
        if self.norm_weight:
            loss = loss + self.norm_weight * self.norm_error(predicted, batch).mean()
        if self.spread_weight:
            per_spread = self.per_spread * batch.gains[:, None] if batch.gains.numel() else self.per_spread
            loss = loss + self.spread_weight * ((predicted - truth).abs() * per_spread).mean()
        return loss


class InputPenalty:
    """An L2 penalty on the weights that read the inputs, which keeps a network smooth between few runs."""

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
    """Return the marks' errors in time, which count most where the state moves fastest, plus those of their gaps."""
    gaps = true.diff(dim=1).clamp_min(MIN_GAP)
    shift = (found - true)[:, 1:].abs() / (gaps + SHORT_GAP)
    shape = (found.diff(dim=1).clamp_min(MIN_GAP) / gaps).log().abs()
    return CLOCK_WEIGHT * (shift + SHAPE_WEIGHT * shape).mean()


def front_time_loss(found: Float[Tensor, "batch 1"], true: Float[Tensor, "batch 1"]) -> Float[Tensor, ""]:
    """Return the error in the fronts' scaled times. Where a trajectory has no front, any later time is right."""
    error = torch.where(true < 1 - FRONT_MARGIN, found - true, (1 - found).clamp_min(0)).abs()
    return FRONT_TIME_WEIGHT * (error + error.square() / LARGE_FRONT_ERROR).mean()

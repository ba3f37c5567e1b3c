"""A gas's first estimate of a step, from its rates, and the corrections among which the network chooses."""

import torch
from jaxtyping import Float
from torch import Tensor

from data_gen.chemistry.gas import Gas
from lilan.steppers.nets.kinetics import Rates
from lilan.steppers.scaling import LOOK_AHEAD, MAX_LOSS, MAX_WARMING, TRACE


class Estimate:
    """A gas's change in a step, by its rates alone. It is in mole fractions, with cells along the last axis."""

    def __init__(self, gas: Gas, substeps: int) -> None:
        self.rates, self.substeps = Rates(gas), substeps

    def __call__(self, temperature: Tensor, pressure: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        """The raw features (feature, cell), and the corrections (3, species, cell). The first is the estimate.

        All three vanish where production equals loss, so equilibrium is a fixed point whatever the network says.
        """
        enthalpies, capacity = self.rates.heats(temperature, x)
        total, change = torch.zeros_like(x), torch.zeros_like(x)
        for substep in range(self.substeps):
            released = -(enthalpies * (total + LOOK_AHEAD * change)).sum(dim=0)
            warming = (released / capacity).clamp(-MAX_WARMING, MAX_WARMING)
            start = (x + total).clamp_min(0)
            k = self.rates.constants(temperature * (1 + warming), pressure, start, dt / self.substeps)
            mean = torch.cat([start, torch.ones_like(x[:1])])
            rough = self._sweep(k, start, mean)
            change = self._sweep(k, start, mean)
            total = total + change
            if substep == 0:
                first = change
        size = x + total.clamp_min(0) + TRACE
        conditions = torch.stack([1000 / temperature, pressure.log()])
        features = torch.cat([conditions, size.log()])
        unconverged, curvature = change - rough, total - self.substeps * first
        return features, torch.stack([total, unconverged, curvature])

    def _sweep(self, k: Tensor, start: Tensor, mean: Float[Tensor, "species cell"]) -> Tensor:
        """Each species in turn relaxes towards production over loss, and updates its `mean` over the substep.

        Its mole fraction follows x' = made - z x, and exp(-z) is taken as 1 / (1 + z + z^2 / 2).
        """
        change = torch.empty_like(start)
        for species, (production, loss) in enumerate(zip(self.rates.production, self.rates.loss, strict=True)):
            made = production(k, mean).clamp_min(0)
            z = loss(k, mean).clamp(0, MAX_LOSS)
            excess = (made - z * start[species]) / (2 + z * (2 + z))
            change[species] = excess * (2 + z)
            mean[species] = start[species] + excess * (1 + z)
        return change

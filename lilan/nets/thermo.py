"""A gas's enthalpy and heat capacity in torch, both over the gas constant."""

import torch
from jaxtyping import Float
from torch import Tensor

from data_gen.chemistry.gas import Gas
from lilan.scaling.step import COLDEST, HOTTEST, NEWTON_STEPS


class Thermo:
    def __init__(self, gas: Gas) -> None:
        starts, pieces = gas.thermo_pieces()
        self.starts, self.pieces = torch.tensor(starts)[:, None], torch.tensor(pieces[:, :, :8]).mT.contiguous()

    def of_mixture(
        self, temperature: Float[Tensor, " cell"], moles: Float[Tensor, "species cell"]
    ) -> tuple[Tensor, Tensor]:
        return self._evaluate(temperature, self.pieces @ moles)

    def temperature(self, before: Tensor, moles_before: Tensor, moles: Tensor) -> Tensor:
        """At which `moles` have the enthalpy that the gas had before."""
        wanted, coefficients = self.of_mixture(before, moles_before)[0], self.pieces @ moles
        temperature = before
        for _ in range(NEWTON_STEPS):
            enthalpy, capacity = self._evaluate(temperature, coefficients)
            temperature = (temperature - (enthalpy - wanted) / capacity).clamp(COLDEST, HOTTEST)
        return temperature

    def _evaluate(self, t: Tensor, coefficients: Float[Tensor, "piece 8 cell"]) -> tuple[Tensor, Tensor]:
        a = (coefficients * (t > self.starts)[:, None]).sum(dim=0)
        capacity = (a[0] / t + a[1]) / t + a[2] + t * (a[3] + t * (a[4] + t * (a[5] + t * a[6])))
        polynomial = t * (a[2] + t * (a[3] / 2 + t * (a[4] / 3 + t * (a[5] / 4 + t * a[6] / 5))))
        return a[7] - a[0] / t + a[1] * t.log() + polynomial, capacity

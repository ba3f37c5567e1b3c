"""A gas's temperature after a step, from the enthalpy that data_gen/chemistry/thermo.py defines."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from data_gen.chemistry.gas import Gas
from data_gen.chemistry.thermo import HeatContent
from data_gen.codegen.evaluate import Evaluator
from lilan.steppers.scaling import COLDEST, HOTTEST, NEWTON_STEPS


class Thermo:
    """In float64, on the CPU. Nothing is learnt through it."""

    def __init__(self, gas: Gas) -> None:
        heat = HeatContent(gas)
        self._sums = Evaluator(heat.graph, heat.sums, heat.amounts)
        self._heat = Evaluator(heat.graph, [heat.enthalpy, heat.capacity], [heat.temperature, *heat.sums])

    def temperature(
        self,
        before: Float[Tensor, " cell"],
        fractions_before: Float[Tensor, "species cell"],
        fractions: Float[Tensor, "species cell"],
    ) -> Tensor:
        """At which the mass `fractions` have the enthalpy that the gas had before, by Newton's method."""
        temperature = before.numpy()
        wanted, _ = self._heat(np.vstack([temperature, self._sums(fractions_before.numpy())]))
        sums = self._sums(fractions.detach().numpy())
        for _ in range(NEWTON_STEPS):
            enthalpy, capacity = self._heat(np.vstack([temperature, sums]))
            temperature = (temperature - (enthalpy - wanted) / capacity).clip(COLDEST, HOTTEST)
        return torch.from_numpy(temperature)

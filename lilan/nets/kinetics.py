"""A mechanism's rates in torch, as data_gen/chemistry/scheme.py defines them. Cells lie along the last axis."""

import torch
from jaxtyping import Float
from torch import Tensor

from data_gen.chemistry.gas import Gas
from data_gen.chemistry.scheme import Scheme
from data_gen.codegen.evaluate import Evaluator

MAX_RATE = 1e35  # as in the kernel, which works in float32


class Flux:
    """A sum over paths of count * k * (a product of mole fractions)."""

    def __init__(self, paths: list[tuple[int, float, list[int]]], one: int) -> None:
        most = max((len(reactants) for _, _, reactants in paths), default=0)
        self.paths = torch.tensor([path for path, _, _ in paths], dtype=torch.long)
        self.counts = torch.tensor([count for _, count, _ in paths], dtype=torch.float64)
        padded = [[*reactants, *[one] * most][:most] for _, _, reactants in paths]
        self.factors = torch.tensor(padded, dtype=torch.long).reshape(len(paths), most).T.contiguous()

    def __call__(self, k: Float[Tensor, "path cell"], x: Float[Tensor, "species cell"]) -> Float[Tensor, " cell"]:
        """`x` ends with a row of ones."""
        rates = k.index_select(0, self.paths)
        for species in self.factors:
            rates *= x.index_select(0, species)
        return self.counts @ rates


class Rates:
    """In float64, on the CPU. Nothing is learnt through them, so training takes them once for each example."""

    def __init__(self, gas: Gas) -> None:
        scheme, count = Scheme(gas), len(gas.species)
        self.production = [Flux(scheme.sources(species), count) for species in range(count)]
        self.loss = [Flux(scheme.sinks(species), count) for species in range(count)]
        self._constants = Evaluator(scheme.graph, [path.constant for path in scheme.paths], scheme.leaves)

    def constants(self, temperature: Tensor, pressure: Tensor, x: Tensor, span: Tensor) -> Float[Tensor, "path cell"]:
        """Each path's k, times `span`."""
        columns = torch.vstack([temperature, pressure, span, x]).numpy()
        return torch.from_numpy(self._constants(columns)).clamp_(-MAX_RATE, MAX_RATE)

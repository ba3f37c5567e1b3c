"""A mechanism's rates in torch, as data_gen/chemistry/scheme.py defines them. Cells lie along the last axis."""

import torch
from jaxtyping import Float
from torch import Tensor

from data_gen.chemistry.gas import Gas
from data_gen.codegen.evaluate import Evaluator
from data_gen.steps.scheme import Scheme, Term

MAX_RATE = 1e35  # as in the kernel, which works in float32


class Flux:
    """The sum of some terms of a scheme. `one` is the row of the mole fractions that holds ones."""

    def __init__(self, terms: list[Term], one: int) -> None:
        most = max((len(term.factors) for term in terms), default=0)
        self.paths = torch.tensor([term.path for term in terms], dtype=torch.long)
        self.counts = torch.tensor([term.molecules for term in terms], dtype=torch.float64)
        padded = [term.factors + [one] * (most - len(term.factors)) for term in terms]
        self.factors = torch.tensor(padded, dtype=torch.long).reshape(len(terms), most).T.contiguous()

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
        enthalpies, capacity = scheme.heats()
        self._heats = Evaluator(scheme.graph, [*enthalpies, capacity], [scheme.leaves[0], *scheme.fractions])

    def heats(self, temperature: Tensor, x: Tensor) -> tuple[Float[Tensor, "species cell"], Float[Tensor, " cell"]]:
        """Each species' enthalpy over R T, and the mixture's heat capacity over R."""
        found = torch.from_numpy(self._heats(torch.vstack([temperature, x]).numpy()))
        return found[:-1], found[-1]

    def constants(self, temperature: Tensor, pressure: Tensor, x: Tensor, span: Tensor) -> Float[Tensor, "path cell"]:
        """Each path's k, times `span`."""
        columns = torch.vstack([temperature, pressure, span, x]).numpy()
        return torch.from_numpy(self._constants(columns)).clamp_(-MAX_RATE, MAX_RATE)

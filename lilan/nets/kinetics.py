"""A mechanism's rates in torch, as data_gen/chemistry/scheme.py defines them. Cells lie along the last axis."""

import math

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from data_gen.chemistry.gas import Gas, Reaction
from data_gen.chemistry.scheme import P0, T0, Scheme, log_terms

LN10 = math.log(10)
MAX_LOG_RATE = 80.0  # as in the kernel, which works in float32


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
        self.scheme = scheme = Scheme(gas)
        count = len(gas.species)
        self.production = [Flux(scheme.sources(species), count) for species in range(count)]
        self.loss = [Flux(scheme.sinks(species), count) for species in range(count)]
        self.log_rates, self.signs = torch.tensor(scheme.log_rates), torch.tensor(scheme.signs)[:, None]
        starts, pieces = scheme.potentials()
        self.piece_starts, self.pieces = torch.tensor(starts)[:, None], torch.tensor(np.hstack(list(pieces)))
        self.reversed = torch.tensor([path.reaction for path in scheme.backwards], dtype=torch.long)
        affinities = [[-path.change.get(species, 0.0) for species in range(count)] for path in scheme.backwards]
        self.affinities = torch.tensor(affinities, dtype=torch.float64).reshape(-1, count)
        self.crowded = scheme.of_kind("three_body", "falloff")
        extras = [scheme.efficiencies(reaction) - reaction.efficiency for _, reaction in self.crowded]
        self.extra_efficiencies = torch.tensor(np.reshape(extras, (-1, count)))

    def constants(self, temperature: Tensor, pressure: Tensor, x: Tensor, span: Tensor) -> Float[Tensor, "path cell"]:
        """Each path's k, times `span`."""
        t = temperature / T0
        log_t, log_p, one = t.log(), (pressure / P0).log(), torch.ones_like(t)
        terms = torch.stack([one, log_t, 1 / t, log_p - log_t])
        log_k = self.log_rates @ terms + span.log()
        for index, reaction in self.scheme.of_kind("plog"):
            log_k[index] += _plog(reaction, terms, log_p)
        factors = self.signs.repeat(1, len(t))
        for (index, reaction), extra in zip(self.crowded, self.extra_efficiencies @ x, strict=True):
            bodies = reaction.efficiency + extra
            if reaction.kind == "falloff":
                log_reduced = torch.tensor(self.scheme.log_reduced_pressure(reaction)) @ terms
                factors[index] *= _falloff(reaction, log_reduced + bodies.clamp_min(1e-30).log(), temperature)
            else:
                factors[index] *= bodies

        powers = torch.stack([t**-2, 1 / t, log_t / t, one, log_t, t, t**2, t**3, t**4])
        above = temperature > self.piece_starts
        potentials = self.pieces @ (above[:, None] * powers).flatten(0, 1) + log_p
        log_k = torch.cat([log_k, log_k[self.reversed] + self.affinities @ potentials])
        return log_k.clamp_(-MAX_LOG_RATE, MAX_LOG_RATE).exp_().mul_(torch.cat([factors, factors[self.reversed]]))


def _plog(reaction: Reaction, terms: Tensor, log_p: Tensor) -> Tensor:
    logs = []
    for level in reaction.levels:
        each = torch.tensor([log_terms(term, 1) for term in level.terms], dtype=terms.dtype) @ terms
        signs = torch.tensor([np.sign(term.factor) for term in level.terms], dtype=terms.dtype)
        largest = each.amax(dim=0)
        logs.append(largest + (signs @ (each - largest).exp()).clamp_min(1e-30).log())
    log_k, edges = logs[0], [math.log(level.pressure / P0) for level in reaction.levels]
    for index in range(1, len(logs)):
        passed = (log_p - edges[index - 1]) / (edges[index] - edges[index - 1])
        log_k = log_k + (logs[index] - logs[index - 1]) * passed.clamp(0, 1)
    return log_k


def _falloff(reaction: Reaction, log_reduced: Tensor, temperature: Tensor) -> Tensor:
    """The share of its high-pressure rate at which the reaction runs."""

    def decay(scale: float) -> Tensor:
        return (-temperature / scale).exp() if abs(scale) > 1e-20 else torch.zeros_like(temperature)

    share = log_reduced.sigmoid()
    if reaction.troe:
        a, t3, t1, t2 = reaction.troe
        centre = (1 - a) * decay(t3) + a * decay(t1) + (t2 != 0) * (-t2 / temperature).exp()
        log_centre = centre.clamp_min(1e-30).log()
        shifted = log_reduced - 0.4 * LN10 - 0.67 * log_centre
        width = 0.75 * LN10 - 1.27 * log_centre - 0.14 * shifted
        return share * (log_centre * width**2 / (width**2 + shifted**2)).exp()
    if reaction.sri:
        a, b, c, d, e = reaction.sri
        base = (a * (-b / temperature).exp() + decay(c)).clamp_min(1e-30)
        return share * d * temperature**e * base ** (1 / (1 + (log_reduced / LN10) ** 2))
    return share

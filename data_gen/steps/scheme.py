"""A gas's reactions as one-way paths between mole fractions, from which a stepper makes its first estimate.

A path runs at k * (the product of its reactants' mole fractions), in mole fraction per second. Its k takes in the
total concentration, any third body, and whatever an order that is no whole number leaves over.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from data_gen.chemistry.gas import P0, T0, Gas
from data_gen.chemistry.rates import Rates, mass_action_factors, third_bodies
from data_gen.chemistry.thermo import Temperature, enthalpy
from data_gen.codegen.graph import Graph, Value


@dataclass(frozen=True)
class Path:
    constant: Value
    reactants: list[int]  # a species stands once for each molecule
    change: dict[int, float]  # by species; one that is only a catalyst is absent


class Term(NamedTuple):
    """`molecules` times the constant of path number `path`, times the mole fraction of each of `factors`."""

    path: int
    molecules: float
    factors: list[int]


def without(molecules: list[int], species: int) -> list[int]:
    """All but one molecule of `species`."""
    position = molecules.index(species)
    return molecules[:position] + molecules[position + 1 :]


class Scheme:
    """The paths' constants are values of a graph, times a span of time. Its `leaves` are T, p, that span and x."""

    def __init__(self, gas: Gas) -> None:
        self.gas, self.graph = gas, Graph()
        temperature, pressure, span = map(self.graph.leaf, ("temperature", "pressure", "span"))
        self.fractions = self.graph.leaves("x", len(gas.species))
        self.leaves = [temperature, pressure, span, *self.fractions]
        self.at = Temperature(temperature / T0)
        total = pressure / P0 * self.at.inverse
        rates, concentrations = Rates(gas, self.at, total), [total * fraction for fraction in self.fractions]

        def path(constant: Value, factor: Value, orders: dict[int, float], change: dict[int, float]) -> Path:
            reactants, leftovers = mass_action_factors(orders, concentrations)
            unit = span * total ** (len(reactants) - 1)
            return Path(math.prod(leftovers, start=constant * (factor * unit)), reactants, change)

        self.paths = []
        for reaction in gas.reactions:
            k = rates.constants(reaction, third_bodies(reaction, concentrations, rates.total))
            self.paths.append(path(k.forward, k.factor, reaction.forward_orders, reaction.changes))
            if reaction.reversible:
                undone = {species: -count for species, count in reaction.changes.items()}
                self.paths.append(path(k.reverse, k.factor, dict(reaction.products), undone))

    def sources(self, species: int) -> list[Term]:
        """Their sum is the rate at which the species is made."""
        making = [(index, path) for index, path in enumerate(self.paths) if path.change.get(species, 0) > 0]
        return [Term(index, path.change[species], path.reactants) for index, path in making]

    def sinks(self, species: int) -> list[Term]:
        """Their sum is the rate at which the species is used up, over its mole fraction."""
        using = [(index, path) for index, path in enumerate(self.paths) if path.change.get(species, 0) < 0]
        return [Term(index, -path.change[species], without(path.reactants, species)) for index, path in using]

    def heats(self) -> tuple[list[Value], Value]:
        """Each species' enthalpy over R T, and the mixture's heat capacity over R."""
        over_t0 = [enthalpy(species, self.at) for species in self.gas.species]
        capacities = [self.at.slope(own) for own in over_t0]
        return [self.at.inverse * own for own in over_t0], self.graph.dot(self.fractions, capacities)

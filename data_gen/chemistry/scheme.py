"""A gas's reactions as one-way paths between mole fractions: the tables that the C and the torch rates share.

A path runs at k * (the product of its reactants' mole fractions), in mole fraction per second. Its k takes in the
total concentration C, and any third body. Logarithms of rate constants are linear in four terms that are all near
zero in a flame, which keeps their rounding small in float32: 1, log(T / T0), T0 / T and log(C / C0).
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from data_gen.chemistry.gas import GAS_CONSTANT, Arrhenius, Gas, Reaction

T0, P0 = 1000.0, 101325.0
C0 = P0 / (GAS_CONSTANT * T0)
LOG_ZERO = -1000.0


@dataclass(frozen=True)
class Path:
    reaction: int
    reactants: list[int]
    change: dict[int, float]  # by species; one that is only a catalyst is absent


def without(molecules: list[int], species: int) -> list[int]:
    """All but one molecule of `species`."""
    position = molecules.index(species)
    return molecules[:position] + molecules[position + 1 :]


def log_terms(rate: Arrhenius, molecules: int) -> list[float]:
    """The factors of the four terms in log |k|, for a path with so many reactants."""
    size = np.log(abs(rate.factor)) if rate.factor else LOG_ZERO
    constant = size + rate.exponent * np.log(T0) + (molecules - 1) * np.log(C0)
    return [float(constant), rate.exponent, -rate.activation / T0, molecules - 1]


class Scheme:
    """Path r is reaction r forwards. The reversed ones follow."""

    def __init__(self, gas: Gas) -> None:
        self.gas, self.reactions = gas, gas.reactions
        forwards = [Path(index, r.reactants, _change(r)) for index, r in enumerate(gas.reactions)]
        self.backwards = [
            Path(path.reaction, _molecules(reaction), {species: -count for species, count in path.change.items()})
            for path, reaction in zip(forwards, gas.reactions, strict=True)
            if reaction.reversible
        ]
        self.paths = forwards + self.backwards
        self.log_rates = np.array(
            [log_terms(r.rate, len(r.reactants) + (r.kind == "three_body")) for r in gas.reactions]
        )
        self.signs = np.array([-1.0 if r.rate.factor < 0 else 1.0 for r in gas.reactions])

    def of_kind(self, *kinds: str) -> list[tuple[int, Reaction]]:
        return [(index, reaction) for index, reaction in enumerate(self.reactions) if reaction.kind in kinds]

    def log_reduced_pressure(self, reaction: Reaction) -> np.ndarray:
        """The terms of log(k0 C / k_inf), for a fall-off reaction."""
        assert reaction.low
        return np.subtract(log_terms(reaction.low, 2), log_terms(reaction.rate, 1))

    def efficiencies(self, reaction: Reaction) -> np.ndarray:
        values = np.full(len(self.gas.species), reaction.efficiency)
        for species, value in reaction.efficiencies:
            values[species] = value
        return values

    def sources(self, species: int) -> list[tuple[int, float, list[int]]]:
        """For each path that makes the species: its number, how many it makes, and its reactants."""
        paths = enumerate(self.paths)
        return [
            (index, path.change[species], path.reactants) for index, path in paths if path.change.get(species, 0) > 0
        ]

    def sinks(self, species: int) -> list[tuple[int, float, list[int]]]:
        """For each path that uses the species up: its number, how many it uses, and its other reactants."""
        used = [(index, path) for index, path in enumerate(self.paths) if path.change.get(species, 0) < 0]
        return [(index, -path.change[species], without(path.reactants, species)) for index, path in used]

    def potentials(self) -> tuple[np.ndarray, np.ndarray]:
        """Pieces as in `Gas.thermo_pieces`, of g / RT + log(P0 / the reference pressure).

        With t = T / T0, the coefficients go with 1/t^2, 1/t, log(t)/t, 1, log(t), t, t^2, t^3 and t^4.
        """
        starts, pieces = self.gas.thermo_pieces()
        a = np.moveaxis(pieces, 2, 0)
        shift = np.log(T0)
        terms = [-a[0] / (2 * T0**2), (a[1] * (1 + shift) + a[7]) / T0, a[1] / T0, a[2] * (1 - shift) - a[8], -a[2]]
        terms += [-a[2 + power] * T0**power / (power * (power + 1)) for power in range(1, 5)]
        terms[3][0] += np.log([P0 / species.reference_pressure for species in self.gas.species])
        return starts, np.stack(terms, axis=2)


def _molecules(reaction: Reaction) -> list[int]:
    return [species for species, count in reaction.products for _ in range(int(count))]


def _change(reaction: Reaction) -> dict[int, float]:
    used, made = Counter(reaction.reactants), dict(reaction.products)
    net = {species: made.get(species, 0) - used[species] for species in sorted({*used, *made})}
    return {species: float(count) for species, count in net.items() if count}

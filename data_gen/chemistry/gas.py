"""An ideal gas and its reactions as plain numbers, in kmol, m, s and K. A stepper's file stores these records."""

from collections import Counter
from collections.abc import Sequence
from typing import Literal, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, model_validator

from data_gen.base.errors import InputError
from data_gen.base.record import Record

GAS_CONSTANT = 8314.46261815324  # J / (kmol K)
T0, P0 = 1000.0, 101325.0  # K and Pa: the units in which generated code works
C0 = P0 / (GAS_CONSTANT * T0)  # and its unit of concentration
MAX_SPECIES = 400
MAX_REACTIONS = 5000
MAX_MOLECULES, MAX_ORDER = 8, 32  # of a reaction


def check_counts(n_species: int, n_reactions: int) -> None:
    if n_species > MAX_SPECIES or n_reactions > MAX_REACTIONS:
        raise InputError(
            f"the mechanism has {n_species} species and {n_reactions} reactions; the limits of a solver or a stepper "
            f"are {MAX_SPECIES} and {MAX_REACTIONS}. Use a reduced mechanism."
        )


class Arrhenius(Record):
    """k = factor * T ** exponent * exp(-activation / T)."""

    factor: float
    exponent: float
    activation: float


class Level(Record):
    """A PLOG reaction's rate at one pressure, which is the sum of its terms."""

    pressure: PositiveFloat
    terms: list[Arrhenius] = Field(min_length=1, max_length=16)


class Chebyshev(Record):
    temperatures: tuple[PositiveFloat, PositiveFloat]
    pressures: tuple[PositiveFloat, PositiveFloat]
    coefficients: list[list[float]] = Field(min_length=1, max_length=32)  # of log10 k, by temperature and then pressure


class Reaction(Record):
    kind: Literal["elementary", "three_body", "falloff", "activated", "plog", "chebyshev"]
    # A species stands once for each molecule.
    reactants: list[NonNegativeInt] = Field(min_length=1, max_length=MAX_MOLECULES)
    products: list[tuple[NonNegativeInt, PositiveFloat]]  # with how many of each
    reversible: bool
    rate: Arrhenius = Arrhenius(factor=1, exponent=0, activation=0)  # of a fall-off reaction, at high pressure
    low: Arrhenius | None = None  # at low pressure; see `other_limit`
    troe: tuple[float, float, float, float] | None = None  # A, T3, T1 and T2, which is 0 where it is absent
    sri: tuple[float, float, float, float, float] | None = None
    tsang: tuple[float, float] | None = None  # the centre of the broadening is the first plus T times the second
    efficiency: float = 1.0  # as a third body, of the species that `efficiencies` does not list
    efficiencies: list[tuple[NonNegativeInt, float]] = []
    levels: list[Level] = Field([], max_length=64)
    chebyshev: Chebyshev | None = None
    shares: list[tuple[NonNegativeInt, PositiveFloat]] = []  # how many of a reactant, where that is no whole number
    orders: list[tuple[NonNegativeInt, float]] = []  # where they are not the reactants' own numbers

    @property
    def other_limit(self) -> Arrhenius | None:
        """A chemically activated reaction has its low-pressure limit as `rate`, and its high-pressure one here."""
        return self.low

    @property
    def used(self) -> dict[int, float]:
        return {**Counter(self.reactants), **dict(self.shares)}

    @property
    def forward_orders(self) -> dict[int, float]:
        return self.used | dict(self.orders)

    @property
    def changes(self) -> dict[int, float]:
        """By species. One that is only a catalyst is absent."""
        used, made = self.used, dict(self.products)
        net = {species: made.get(species, 0) - used.get(species, 0) for species in sorted({*used, *made})}
        return {species: float(count) for species, count in net.items() if count}

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        pressures = [level.pressure for level in self.levels]
        needed = (self.kind in ("falloff", "activated"), self.kind == "plog", self.kind == "chebyshev")
        if needed != (bool(self.low), bool(self.levels), bool(self.chebyshev)):
            raise ValueError("a reaction's constants do not fit its kind")
        if pressures != sorted(set(pressures)):
            raise ValueError("a reaction's pressures do not increase")
        if self.chebyshev:
            lengths = {len(row) for row in self.chebyshev.coefficients}
            if len(lengths) > 1 or 0 in lengths:
                raise ValueError("a reaction's Chebyshev coefficients are no table")
        reverse_orders = dict(self.products) if self.reversible else {}
        if any(abs(order) > MAX_ORDER for order in (*self.forward_orders.values(), *reverse_orders.values())):
            raise ValueError(f"a reaction has an order above {MAX_ORDER}")
        return self


class Piece(Record):
    """NASA's nine coefficients, which hold above `start` and up to the next piece's."""

    start: float
    coefficients: list[float] = Field(min_length=9, max_length=9)


class Species(Record):
    weight: PositiveFloat
    atoms: list[float]  # by element
    thermo: list[Piece] = Field(min_length=1, max_length=8)
    reference_pressure: PositiveFloat


class Gas(Record):
    species: list[Species] = Field(min_length=1, max_length=MAX_SPECIES)
    reactions: list[Reaction] = Field([], max_length=MAX_REACTIONS)  # empty where the rates are not known

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        named = [i for r in self.reactions for i in (*r.forward_orders, *dict(r.products), *dict(r.efficiencies))]
        if max(named, default=0) >= len(self.species) or len({len(species.atoms) for species in self.species}) != 1:
            raise ValueError("the species, elements and reactions do not agree")
        return self

    @property
    def weights(self) -> np.ndarray:
        return np.array([species.weight for species in self.species])

    @property
    def atoms(self) -> np.ndarray:
        """(element, species)"""
        return np.transpose([species.atoms for species in self.species])

    def elements(self, species: Sequence[int] | None = None) -> np.ndarray:
        """The rows of `atoms`, for these species or for all, that are no sum of the others."""
        atoms = self.atoms if species is None else self.atoms[:, species]
        kept = atoms[:0]
        for row in atoms:
            if np.linalg.matrix_rank([*kept, row]) > len(kept):
                kept = np.vstack([kept, row])
        return kept

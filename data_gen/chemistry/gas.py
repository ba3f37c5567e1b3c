"""An ideal gas and its reactions as plain numbers, in kmol, m, s and K. A stepper's file stores these records."""

from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, model_validator

from data_gen.base.errors import InputError
from data_gen.base.record import Record, stored_as

GAS_CONSTANT = 8314.46261815324  # J / (kmol K)
T0, P0 = 1000.0, 101325.0  # The units of temperature (K) and pressure (Pa) that keep generated numbers near one.
C0 = P0 / (GAS_CONSTANT * T0)  # The unit of concentration in generated code, in kmol / m^3.
MAX_SPECIES = 400  # The generated C grows with the mechanism, and 245 species already take minutes to compile.
MAX_REACTIONS = 5000  # This limit bounds the time to compile too, as each reaction's rate is written out.
MAX_MOLECULES, MAX_ORDER = 8, 32  # Limits on a reaction's reactant list and orders, which become repeated products.


def check_counts(n_species: int, n_reactions: int) -> None:
    if n_species > MAX_SPECIES or n_reactions > MAX_REACTIONS:
        raise InputError(
            f"the mechanism has {n_species} species and {n_reactions} reactions; the limits of a solver or a stepper "
            f"are {MAX_SPECIES} and {MAX_REACTIONS}. Use a reduced mechanism."
        )


class Arrhenius(Record):
    """The modified Arrhenius law k = factor * T ** exponent * exp(-activation / T)."""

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
    coefficients: list[list[float]] = Field(min_length=1, max_length=32)  # They give log10 k, indexed by T and then p.


class Reaction(Record):
    """One reaction's stoichiometry and rate law. Species are given by their indices in the gas."""

    kind: Literal["elementary", "three_body", "falloff", "activated", "plog", "chebyshev"]
    # A species is listed once for each molecule.
    reactants: list[NonNegativeInt] = Field(min_length=1, max_length=MAX_MOLECULES)
    products: list[tuple[NonNegativeInt, PositiveFloat]]  # Each species comes with its stoichiometric coefficient.
    reversible: bool
    rate: Arrhenius = Arrhenius(factor=1, exponent=0, activation=0)  # It is k_inf for a fall-off reaction.
    # The other limit is k_0 for a fall-off reaction, and k_inf for a chemically activated one, whose `rate` is k_0.
    other_limit: Annotated[Arrhenius | None, stored_as("low")] = None
    troe: tuple[float, float, float, float] | None = None  # These are A, T3, T1 and T2, which is 0 if absent.
    sri: tuple[float, float, float, float, float] | None = None
    tsang: tuple[float, float] | None = None  # These are a and b in the broadening centre F_c = a + b T.
    efficiency: float = 1.0  # The third-body efficiency of any species that `efficiencies` does not list.
    efficiencies: list[tuple[NonNegativeInt, float]] = []
    levels: list[Level] = Field([], max_length=64)
    chebyshev: Chebyshev | None = None
    # The reactants' coefficients, if `reactants` cannot express them, and the orders that differ from the coefficients.
    stoichiometry: Annotated[list[tuple[NonNegativeInt, PositiveFloat]], stored_as("shares")] = []
    orders: list[tuple[NonNegativeInt, float]] = []

    @property
    def used(self) -> dict[int, float]:
        return {**Counter(self.reactants), **dict(self.stoichiometry)}

    @property
    def forward_orders(self) -> dict[int, float]:
        return self.used | dict(self.orders)

    @property
    def changes(self) -> dict[int, float]:
        """The net stoichiometric coefficient of each species that changes. A mere catalyst is left out."""
        used, made = self.used, dict(self.products)
        net = {species: made.get(species, 0) - used.get(species, 0) for species in sorted({*used, *made})}
        return {species: float(count) for species, count in net.items() if count}

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        pressures = [level.pressure for level in self.levels]
        needed = (self.kind in ("falloff", "activated"), self.kind == "plog", self.kind == "chebyshev")
        if needed != (bool(self.other_limit), bool(self.levels), bool(self.chebyshev)):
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
    """One temperature range of a nine-coefficient NASA polynomial, valid from `start` to the next piece's start."""

    start: float
    coefficients: list[float] = Field(min_length=9, max_length=9)


class Species(Record):
    weight: PositiveFloat
    atoms: list[float]  # The number of atoms of each element.
    thermo: list[Piece] = Field(min_length=1, max_length=8)
    reference_pressure: PositiveFloat


class Gas(Record):
    """The species and reactions of an ideal-gas mechanism."""

    species: list[Species] = Field(min_length=1, max_length=MAX_SPECIES)
    reactions: list[Reaction] = Field([], max_length=MAX_REACTIONS)  # It is empty if the rates are unknown.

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
        """The number of atoms of each element in each species, with shape (element, species)."""
        return np.transpose([species.atoms for species in self.species])

    def elements(self, species: Sequence[int] | None = None) -> np.ndarray:
        """Return linearly independent rows of `atoms`, for these species or for all."""
        atoms = self.atoms if species is None else self.atoms[:, species]
        kept = atoms[:0]
        for row in atoms:
            if np.linalg.matrix_rank([*kept, row]) > len(kept):
                kept = np.vstack([kept, row])
        return kept

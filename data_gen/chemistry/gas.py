"""An ideal gas and its reactions as plain numbers, in kmol, m, s and K. A stepper's file stores these records."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, model_validator

from data_gen.record import Record

GAS_CONSTANT = 8314.46261815324  # J / (kmol K)
MAX_SPECIES = 400
MAX_REACTIONS = 5000


class Arrhenius(Record):
    """k = factor * T ** exponent * exp(-activation / T)."""

    factor: float
    exponent: float
    activation: float


class Level(Record):
    """A PLOG reaction's rate at one pressure, which is the sum of its terms."""

    pressure: PositiveFloat
    terms: list[Arrhenius] = Field(min_length=1, max_length=16)


class Reaction(Record):
    kind: Literal["elementary", "three_body", "falloff", "plog"]
    reactants: list[NonNegativeInt] = Field(min_length=1, max_length=8)  # a species stands once for each molecule
    products: list[tuple[NonNegativeInt, PositiveFloat]]  # with how many of each
    reversible: bool
    rate: Arrhenius = Arrhenius(factor=1, exponent=0, activation=0)  # of a fall-off reaction, at high pressure
    low: Arrhenius | None = None  # at low pressure
    troe: tuple[float, float, float, float] | None = None  # A, T3, T1 and T2, which is 0 where it is absent
    sri: tuple[float, float, float, float, float] | None = None
    efficiency: float = 1.0  # as a third body, of the species that `efficiencies` does not list
    efficiencies: list[tuple[NonNegativeInt, float]] = []
    levels: list[Level] = Field([], max_length=64)

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        pressures = [level.pressure for level in self.levels]
        if (self.kind == "falloff") != bool(self.low) or (self.kind == "plog") != bool(self.levels):
            raise ValueError("a reaction's constants do not fit its kind")
        if pressures != sorted(set(pressures)):
            raise ValueError("a reaction's pressures do not increase")
        if self.reversible and any(count % 1 or count > 8 for _, count in self.products):
            raise ValueError("a reversible reaction needs a few whole molecules on each side")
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
        named = [index for r in self.reactions for index in (*r.reactants, *dict(r.products), *dict(r.efficiencies))]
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

    def thermo_pieces(self) -> tuple[np.ndarray, np.ndarray]:
        """Temperatures (piece,) and coefficients (piece, species, 9), which add up over the pieces that T is above."""
        starts = sorted({piece.start for species in self.species for piece in species.thermo[1:]})
        coefficients = np.zeros((1 + len(starts), len(self.species), 9))
        for index, species in enumerate(self.species):
            pieces = [0, *(1 + starts.index(piece.start) for piece in species.thermo[1:])]
            coefficients[pieces, index] = np.diff([piece.coefficients for piece in species.thermo], axis=0, prepend=0)
        return np.array([0.0, *starts]), coefficients

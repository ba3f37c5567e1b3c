"""From Cantera's objects to the plain records of `gas`."""

from collections import defaultdict
from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from data_gen.chemistry.gas import (
    GAS_CONSTANT,
    MAX_REACTIONS,
    MAX_SPECIES,
    Arrhenius,
    Gas,
    Level,
    Piece,
    Reaction,
    Species,
)

KINDS = {
    "Arrhenius": "elementary",
    "three-body-Arrhenius": "three_body",
    "falloff-Lindemann": "falloff",
    "falloff-Troe": "falloff",
    "falloff-SRI": "falloff",
    "pressure-dependent-Arrhenius": "plog",
}


class UnknownReaction(InputError):
    """There is no generated code for a reaction's rate."""


def extract_species(solution: Any) -> list[Species]:
    if solution.thermo_model != "ideal-gas":
        raise InputError(f"a step needs an ideal gas, and this phase is {solution.thermo_model}. Name another phase.")
    if solution.n_species > MAX_SPECIES or solution.n_reactions > MAX_REACTIONS:
        raise InputError(
            f"the mechanism has {solution.n_species} species and {solution.n_reactions} reactions; a step's limits "
            f"are {MAX_SPECIES} and {MAX_REACTIONS}. Use a reduced mechanism."
        )
    return [
        Species(
            weight=weight,
            atoms=[species.composition.get(element, 0.0) for element in solution.element_names],
            thermo=_thermo(species),
            reference_pressure=species.thermo.reference_pressure,
        )
        for species, weight in zip(solution.species(), solution.molecular_weights, strict=True)
    ]


def extract_gas(solution: Any) -> Gas:
    species = extract_species(solution)
    index = {name: number for number, name in enumerate(solution.species_names)}
    return Gas(species=species, reactions=[_reaction(reaction, index) for reaction in solution.reactions()])


def _thermo(species: Any) -> list[Piece]:
    kind, values = type(species.thermo).__name__, species.thermo.coeffs
    if kind == "NasaPoly2":
        pieces = [(0.0, [0, 0, *values[8:15]]), (values[0], [0, 0, *values[1:8]])]
    elif kind == "Nasa9PolyMultiTempRegion":
        pieces = [(zone[0], list(zone[2:])) for zone in np.reshape(values[1:], (-1, 11))]
    elif kind == "ConstantCp":
        start, (enthalpy, entropy, heat) = values[0], values[1:] / GAS_CONSTANT
        pieces = [(0.0, [0, 0, heat, 0, 0, 0, 0, enthalpy - heat * start, entropy - heat * np.log(start)])]
    else:
        raise InputError(f"species {species.name} has {kind} thermodynamics. For a step, give it NASA polynomials.")
    return [Piece(start=start, coefficients=coefficients) for start, coefficients in pieces]


def _reaction(reaction: Any, index: dict[str, int]) -> Reaction:
    counts = [*reaction.reactants.values(), *(reaction.products.values() if reaction.reversible else ())]
    fault = None
    if reaction.reaction_type not in KINDS:
        fault = f"is of the kind {reaction.reaction_type}"
    elif any(order != reaction.reactants.get(name, 0) for name, order in reaction.orders.items()):
        fault = "has reaction orders of its own"
    elif any(count % 1 for count in counts) or max(counts) > 8 or sum(reaction.reactants.values()) > 8:
        fault = "has fractional or very high orders"
    if fault:
        raise UnknownReaction(
            f"the reaction '{reaction.equation}' {fault}, and lilan generates no rates for that. "
            "Train the plain network, with step.rates=false."
        )

    kind, rate = KINDS[reaction.reaction_type], reaction.rate
    fields: dict[str, Any] = {}
    if kind == "falloff":
        fields = {"rate": _arrhenius(rate.high_rate), "low": _arrhenius(rate.low_rate)}
        if rate.sub_type == "Troe":
            fields["troe"] = (*rate.falloff_coeffs, 0.0)[:4]
        if rate.sub_type == "SRI":
            fields["sri"] = (*rate.falloff_coeffs, 1.0, 0.0)[:5]
    elif kind == "plog":
        terms = defaultdict(list)
        for pressure, term in rate.rates:
            terms[pressure].append(_arrhenius(term))
        fields["levels"] = [Level(pressure=pressure, terms=terms[pressure]) for pressure in sorted(terms)]
    else:
        fields["rate"] = _arrhenius(rate)
    if body := reaction.third_body:
        fields["efficiency"] = body.default_efficiency
        fields["efficiencies"] = [(index[name], value) for name, value in body.efficiencies.items() if name in index]
    return Reaction(
        kind=kind,
        reactants=[index[name] for name, count in reaction.reactants.items() for _ in range(int(count))],
        products=[(index[name], count) for name, count in reaction.products.items()],
        reversible=reaction.reversible,
        **fields,
    )


def _arrhenius(rate: Any) -> Arrhenius:
    return Arrhenius(
        factor=rate.pre_exponential_factor,
        exponent=rate.temperature_exponent,
        activation=rate.activation_energy / GAS_CONSTANT,
    )

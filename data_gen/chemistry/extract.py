"""Conversion of Cantera's species and reactions to the plain records of gas.py."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np
from pydantic import ValidationError

from data_gen.base.errors import InputError
from data_gen.base.record import explain
from data_gen.chemistry.gas import (
    GAS_CONSTANT,
    MAX_MOLECULES,
    Arrhenius,
    Chebyshev,
    Gas,
    Level,
    Piece,
    Reaction,
    Species,
    check_counts,
)

SHAPES = ("Lindemann", "Troe", "SRI", "Tsang")
KINDS = {
    "Arrhenius": "elementary",
    "three-body-Arrhenius": "three_body",
    "pressure-dependent-Arrhenius": "plog",
    "Chebyshev": "chebyshev",
    # Cantera takes a species that stands on both sides for a third body.
    "three-body-pressure-dependent-Arrhenius": "plog",
    "three-body-Chebyshev": "chebyshev",
    **{f"falloff-{shape}": "falloff" for shape in SHAPES},
    **{f"chemically-activated-{shape}": "activated" for shape in SHAPES},
}


class UnknownReaction(InputError):
    """The error that lilan cannot generate code for a reaction's rate."""


def extract_species(solution: Any) -> list[Species]:
    if solution.thermo_model != "ideal-gas":
        raise InputError(f"a step needs an ideal gas, and this phase is {solution.thermo_model}. Name another phase.")
    check_counts(solution.n_species, solution.n_reactions)
    return [
        _species(species, weight, solution.element_names)
        for species, weight in zip(solution.species(), solution.molecular_weights, strict=True)
    ]


def _species(species: Any, weight: float, elements: list[str]) -> Species:
    try:
        return Species(
            weight=weight,
            atoms=[species.composition.get(element, 0.0) for element in elements],
            thermo=_thermo(species),
            reference_pressure=species.thermo.reference_pressure,
        )
    except ValidationError as error:
        raise InputError(f"species {species.name} is beyond lilan's limits ({explain(error)}). Correct it.") from None


def extract_gas(solution: Any) -> Gas:
    species = extract_species(solution)
    index = {name: number for number, name in enumerate(solution.species_names)}
    return Gas(species=species, reactions=[_reaction(reaction, index) for reaction in solution.reactions()])


def _thermo(species: Any) -> list[Piece]:
    kind, values = type(species.thermo).__name__, species.thermo.coeffs
    if kind == "NasaPoly2":  # The seven-coefficient form is the nine-coefficient one with a_0 = a_1 = 0.
        middle, above, below = values[0], values[1:8], values[8:15]
        pieces = [(0.0, [0, 0, *below]), (middle, [0, 0, *above])]
    elif kind == "Nasa9PolyMultiTempRegion":  # A count precedes each zone's two ends and nine coefficients.
        pieces = [(zone[0], list(zone[2:])) for zone in np.reshape(values[1:], (-1, 11))]
    elif kind == "ConstantCp":  # h = h_0 + c_p (T - T_0), and s = s_0 + c_p log(T / T_0)
        start, (enthalpy, entropy, heat) = values[0], values[1:] / GAS_CONSTANT
        pieces = [(0.0, [0, 0, heat, 0, 0, 0, 0, enthalpy - heat * start, entropy - heat * np.log(start)])]
    else:
        raise InputError(f"species {species.name} has {kind} thermodynamics. For a step, give it NASA polynomials.")
    return [Piece(start=start, coefficients=coefficients) for start, coefficients in pieces]


def _reaction(reaction: Any, index: dict[str, int]) -> Reaction:
    fault = f"is of the kind {reaction.reaction_type}"
    if reaction.reaction_type in KINDS:
        kind = KINDS[reaction.reaction_type]
        try:
            return Reaction(**_molecules(reaction, kind, index), **_constants(reaction.rate, kind), kind=kind)
        except ValidationError as error:
            fault = f"is beyond lilan's limits ({explain(error)})"
    raise UnknownReaction(
        f"the reaction '{reaction.equation}' {fault}, and lilan generates no rates for that. "
        "Train the plain network, with step.rates=false."
    )


def _molecules(reaction: Any, kind: str, index: dict[str, int]) -> dict[str, Any]:
    used, made, body = Counter(reaction.reactants), Counter(reaction.products), reaction.third_body
    fields: dict[str, Any] = {"reversible": reaction.reversible}
    if body and kind in ("plog", "chebyshev"):
        spectator = [body.name] if body.name in index and body.mass_action else []
        used.update(spectator)
        made.update(spectator)
    elif body:
        fields["efficiency"] = body.default_efficiency
        fields["efficiencies"] = [(index[name], value) for name, value in body.efficiencies.items() if name in index]
    is_whole = sum(used.values()) <= MAX_MOLECULES and not any(count % 1 for count in used.values())
    orders = {name: order for name, order in reaction.orders.items() if order != used[name]}
    if is_whole:
        fields["reactants"] = [index[name] for name, count in used.items() for _ in range(int(count))]
    else:
        fields["reactants"] = [index[name] for name in used]
        fields["stoichiometry"] = [(index[name], count) for name, count in used.items()]
    return fields | {
        "orders": [(index[name], order) for name, order in orders.items()],
        "products": [(index[name], count) for name, count in made.items()],
    }


def _constants(rate: Any, kind: str) -> dict[str, Any]:
    if kind == "plog":
        terms = defaultdict(list)
        for pressure, term in rate.rates:
            terms[pressure].append(_arrhenius(term))
        return {"levels": [Level(pressure=pressure, terms=terms[pressure]) for pressure in sorted(terms)]}
    if kind == "chebyshev":
        ranges = {"temperatures": rate.temperature_range, "pressures": rate.pressure_range}
        return {"chebyshev": Chebyshev(**ranges, coefficients=rate.data.tolist())}
    if kind not in ("falloff", "activated"):
        return {"rate": _arrhenius(rate)}
    limits = [_arrhenius(rate.high_rate), _arrhenius(rate.low_rate)]
    own, other = limits if kind == "falloff" else reversed(limits)
    shapes = {
        "Troe": {"troe": (*rate.falloff_coeffs, 0.0)[:4]},
        "SRI": {"sri": (*rate.falloff_coeffs, 1.0, 0.0)[:5]},
        "Tsang": {"tsang": (*rate.falloff_coeffs, 0.0)[:2]},
    }
    return {"rate": own, "other_limit": other, **shapes.get(rate.sub_type, {})}


def _arrhenius(rate: Any) -> Arrhenius:
    return Arrhenius(
        factor=rate.pre_exponential_factor,
        exponent=rate.temperature_exponent,
        activation=rate.activation_energy / GAS_CONSTANT,
    )

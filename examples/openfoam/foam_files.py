"""The writing of a Cantera mechanism and a counterflow flame's initial fields as OpenFOAM dictionaries."""

from collections.abc import Iterable
from typing import Any

import cantera as ct
import numpy as np

SUTHERLAND = "transport { As 1.46e-6; Ts 110; }"  # Every species has the viscosity of air.
CELLS_ACROSS, CELLS_ALONG = 50, 8  # These numbers of cells must match system/blockMeshDict.


def listed(values: Iterable[Any]) -> str:
    return "(" + " ".join(map(str, values)) + ")"


def thermo(gas: ct.Solution, convert_pressure: bool) -> str:
    """Return the species' thermodynamic data as an OpenFOAM dictionary.

    OpenFOAM takes entropies to hold at 1 bar, and Chemkin's hold at 1 atm. chemkinToFoam does not convert them.
    """
    entries = []
    for species, weight in zip(gas.species(), gas.molecular_weights, strict=True):
        middle, high, low = np.split(species.thermo.coeffs, [1, 8])
        if convert_pressure:
            high[6] += np.log(species.thermo.reference_pressure / 1e5)
            low[6] += np.log(species.thermo.reference_pressure / 1e5)
        atoms = " ".join(f"{element} {count:g};" for element, count in species.composition.items())
        entries.append(
            f"{species.name} {{ specie {{ molWeight {weight}; }} {SUTHERLAND} thermodynamics {{ Tlow 200; Thigh 5000; "
            f"Tcommon {middle[0]}; highCpCoeffs {listed(high)}; lowCpCoeffs {listed(low)}; }} "
            f"elements {{ {atoms} }} }}"
        )
    return "\n".join(entries) + "\n"


def reactions(gas: ct.Solution) -> str:
    entries = [f"r{number} {{ {_reaction(reaction, gas)} }}" for number, reaction in enumerate(gas.reactions(), 1)]
    names = [f"elements {listed(gas.element_names)};", f"species {listed(gas.species_names)};"]
    return "\n".join([*names, "reactions", "{", *entries, "}", ""])


def _reaction(reaction: Any, gas: ct.Solution) -> str:
    """Write an elementary, three-body, Lindemann or Troe reaction. The two mechanisms have no other kinds."""
    rate, body = reaction.rate, reaction.third_body
    if reaction.reaction_type.startswith("falloff"):
        kind = f"Arrhenius{rate.sub_type}FallOff"
        shape = ""
        if rate.sub_type == "Troe":
            alpha, t3, t1, t2 = [*rate.falloff_coeffs, 0][:4]
            shape = f"alpha {alpha}; Tsss {t3}; Ts {t1}; Tss {t2 or 1e30};"
        constants = f"k0 {{ {_arrhenius(rate.low_rate)} }} kInf {{ {_arrhenius(rate.high_rate)} }} F {{ {shape} }}"
        constants += f" thirdBodyEfficiencies {{ {_efficiencies(body, gas)} }}"
    elif body:
        kind, constants = "thirdBodyArrhenius", f"{_arrhenius(rate)} {_efficiencies(body, gas)}"
    else:
        kind, constants = "Arrhenius", _arrhenius(rate)
    sides = [
        " + ".join(name for name, count in side.items() for _ in range(int(count)))
        for side in (reaction.reactants, reaction.products)
    ]
    direction = "reversible" if reaction.reversible else "irreversible"
    return f'type {direction}{kind}Reaction; reaction "{sides[0]} = {sides[1]}"; {constants}'


def _arrhenius(rate: Any) -> str:
    activation = rate.activation_energy / ct.gas_constant
    return f"A {rate.pre_exponential_factor}; beta {rate.temperature_exponent}; Ta {activation};"


def _efficiencies(body: Any, gas: ct.Solution) -> str:
    return f"coeffs {listed(listed([name, body.efficiency(name)]) for name in gas.species_names)};"


def first_fields(gas: ct.Solution, fuel: str, speeds: tuple[float, float]) -> dict[str, str]:
    """Return the initial fields. Between the two streams lies their mixture in equilibrium, which lights the flame."""
    streams = []
    for composition in (f"{fuel}:1", "O2:1,N2:3.76"):
        gas.TPX = 300, ct.one_atm, composition
        streams.append(gas.Y)
    of_fuel = np.interp(np.arange(CELLS_ACROSS) / CELLS_ACROSS, [0.15, 0.45, 0.55, 0.8], [1, 0.1, 0.03, 0])
    cells = []
    for fraction in of_fuel:
        gas.TPY = 300, ct.one_atm, fraction * streams[0] + (1 - fraction) * streams[1]
        gas.equilibrate("HP")
        cells.append([gas.T, *gas.Y])
    columns = np.tile(cells, (CELLS_ALONG, 1)).T
    inlets = np.column_stack([[300, 300], streams]).T

    open_edge = "type zeroGradient;"
    fields = {}
    for name, column, (at_fuel, at_air) in zip(["T", *gas.species_names], columns, inlets, strict=True):
        inside = f"nonuniform List<scalar> {len(column)}{listed(np.where(column > 1e-30, column, 0))}"
        units = "0 0 0 1 0 0 0" if name == "T" else "0 0 0 0 0 0 0"
        fields[name] = _field(name, "Scalar", units, inside, _fixed(at_fuel), _fixed(at_air), open_edge)
    pressure = f"uniform {ct.one_atm}"
    fields["p"] = _field("p", "Scalar", "1 -1 -2 0 0 0 0", pressure, open_edge, open_edge, _fixed(ct.one_atm))
    inflows = _fixed(f"({speeds[0]} 0 0)"), _fixed(f"({-speeds[1]} 0 0)")
    fields["U"] = _field("U", "Vector", "0 1 -1 0 0 0 0", "uniform (0 0 0)", *inflows, open_edge)
    return fields


def _fixed(value: Any) -> str:
    return f"type fixedValue; value uniform {value};"


def _field(name: str, kind: str, units: str, inside: str, fuel: str, air: str, outlet: str) -> str:
    return (
        f"FoamFile {{ version 2.0; format ascii; class vol{kind}Field; object {name}; }}\n"
        f"dimensions [{units}];\ninternalField {inside};\n"
        f"boundaryField {{ fuel {{ {fuel} }} air {{ {air} }} outlet {{ {outlet} }} "
        "axis { type symmetryPlane; } sides { type empty; } }\n"
    )

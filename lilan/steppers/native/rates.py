"""A mechanism's rates and enthalpy as C, for a stepper. Only numbers pass through here, never a name."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from data_gen.chemistry.gas import Gas
from data_gen.chemistry.thermo import HeatContent
from data_gen.codegen.emit import DOUBLE, SINGLE, Program, Routine, members
from data_gen.steps.scheme import Scheme, Term, without


def rates_parts(gas: Gas) -> dict[str, Any]:
    """The C of a gas's rates, for estimate.c.jinja."""
    scheme = Scheme(gas)
    enthalpies, capacity = scheme.heats()
    routines = [
        Routine("rate_constants", members("k", [path.constant for path in scheme.paths])),
        Routine("heats", members("enthalpy", enthalpies) | {"capacity": capacity}),
    ]
    programs = [Program(scheme.graph, [routine], SINGLE, "gas_work") for routine in routines]
    return {
        "rates": "\n\n".join(program.text for program in programs),
        "n_paths": len(scheme.paths),
        "n_scratch": max(program.scratch_size for program in programs),
        "fluxes": [(_polynomial(scheme.sources(i)), _polynomial(scheme.sinks(i))) for i in range(len(gas.species))],
    }


def heat_parts(gas: Gas) -> dict[str, Any]:
    """The C of a gas's enthalpy and heat capacity, for enthalpy.c.jinja."""
    heat = HeatContent(gas)
    routines = [
        Routine("sum_species", members("sums", heat.sums)),
        Routine("heat_of_sums", {"enthalpy": heat.enthalpy, "capacity": heat.capacity}),
    ]
    program = Program(heat.graph, routines, DOUBLE, "heat_work")
    return {"text": program.text, "n_sums": len(heat.sums), "n_scratch": program.scratch_size}


def weighted_sum(terms: Iterable[tuple[float, str]], literal: Callable[[float], str]) -> str:
    """Of (factor, expression). A long sum is split, so that its parts overlap in time. Empty if all are zero."""
    parts = [name if factor == 1 else f"{literal(factor)} * {name}" for factor, name in terms if factor]
    chains = min(4, 1 + len(parts) // 6)
    sums = [" + ".join(parts[first::chains]) for first in range(chains)]
    return sums[0] if chains == 1 else " + ".join(f"({text})" for text in sums)


def _polynomial(terms: list[Term]) -> str:
    """Their sum, with the commonest mole fraction taken out of the terms that have it, again and again."""
    parts = [(term.molecules, f"k[{term.path}]") for term in terms if not term.factors]
    rest = [term for term in terms if term.factors]
    while rest:
        uses = Counter(species for term in rest for species in set(term.factors))
        common, _ = uses.most_common(1)[0]
        inner = [term._replace(factors=without(term.factors, common)) for term in rest if common in term.factors]
        parts.append((1, f"x[{common}] * ({_polynomial(inner)})"))
        rest = [term for term in rest if common not in term.factors]
    return weighted_sum(parts, SINGLE.literal) or "splat(0.0f)"

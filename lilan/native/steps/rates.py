"""A mechanism's rates as C, for a stepper's first estimate. Only numbers pass through here, never a name."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from data_gen.chemistry.gas import Gas
from data_gen.chemistry.scheme import Scheme, without
from data_gen.codegen.emit import SINGLE, Program, Routine, members

Term = tuple[int, float, list[int]]  # a path's number, how many molecules it makes or uses, and its factors of x


def rates_parts(gas: Gas) -> dict[str, Any]:
    """For estimate.c.jinja."""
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


def weighted_sum(terms: Iterable[tuple[float, str]], literal: Callable[[float], str]) -> str:
    """Of (factor, expression). A long sum is split, so that its parts overlap in time. Empty if all are zero."""
    parts = [name if factor == 1 else f"{literal(factor)} * {name}" for factor, name in terms if factor]
    chains = min(4, 1 + len(parts) // 6)
    sums = [" + ".join(parts[first::chains]) for first in range(chains)]
    return sums[0] if chains == 1 else " + ".join(f"({text})" for text in sums)


def _polynomial(paths: list[Term]) -> str:
    """The sum of count * k * (a product of x), with the commonest x taken out of its terms, again and again."""
    terms = [(count, f"k[{path}]") for path, count, factors in paths if not factors]
    rest = [term for term in paths if term[2]]
    while rest:
        common = Counter(species for _, _, factors in rest for species in set(factors)).most_common(1)[0][0]
        inner = [(path, count, without(factors, common)) for path, count, factors in rest if common in factors]
        terms.append((1, f"x[{common}] * ({_polynomial(inner)})"))
        rest = [term for term in rest if common not in term[2]]
    return weighted_sum(terms, SINGLE.literal) or "splat(0.0f)"

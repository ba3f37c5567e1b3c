"""A mechanism's rates as C. Only numbers pass through here, never a name.

The text before it defines `real` (a double, or a vector of floats with a cell in each lane), `scalar` (one number of
it), REAL(x), ABOVE(a, b, x, y) for a > b ? x : y, and the functions exponential, logarithm, larger and smaller.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from data_gen.chemistry.gas import Reaction
from data_gen.chemistry.scheme import P0, T0, Scheme, log_terms, without

TERMS = ("", "log_t", "per_t", "log_c")
POWERS = ("per_t2", "per_t", "log_per_t", "", "log_t", "t", "t2", "t3", "t4")
LN10 = np.log(10)


def number(value: float) -> str:
    return f"(scalar){float(value)!r}"


def weighted_sum(terms: Iterable[tuple[float, str]], number: Callable[[float], str] = number) -> str:
    """Of (factor, expression), where an empty one is 1. A long sum is split, so that its parts overlap in time."""
    parts = [
        f"REAL({number(factor)})" if not name else name if factor == 1 else f"{number(factor)} * {name}"
        for factor, name in terms
        if factor
    ]
    chains = min(4, 1 + len(parts) // 6)
    sums = [" + ".join(parts[first::chains]) for first in range(chains)]
    return "REAL(0)" if not parts else sums[0] if chains == 1 else " + ".join(f"({text})" for text in sums)


def production_and_loss(scheme: Scheme, species: int) -> tuple[str, str]:
    """Expressions in k and x, for what is made of a species and for the share of it that is lost."""
    return _polynomial(scheme.sources(species)), _polynomial(scheme.sinks(species))


def _polynomial(paths: list[tuple[int, float, list[int]]]) -> str:
    """The sum of count * k * (a product of x), with the commonest x taken out of its terms, again and again."""
    terms = [(count, f"k[{path}]") for path, count, factors in paths if not factors]
    rest = [term for term in paths if term[2]]
    while rest:
        common = Counter(species for _, _, factors in rest for species in set(factors)).most_common(1)[0][0]
        inner = [(path, count, without(factors, common)) for path, count, factors in rest if common in factors]
        terms.append((1, f"x[{common}] * ({_polynomial(inner)})"))
        rest = [term for term in rest if common not in term[2]]
    return weighted_sum(terms)


def rate_constants(scheme: Scheme) -> str:
    """rate_constants(T, p, x, crowd, log_span, k) gives each path's k times exp(log_span).

    `crowd` multiplies the density of third bodies: it is 1, except where the Jacobian varies it.
    """
    reactions, n_species = scheme.reactions, len(scheme.gas.species)
    columns = [", ".join(map(number, column)) for column in scheme.log_rates.T]
    tables = [f"static const scalar log_rate_{i}[N_REACTIONS] = {{{text}}};" for i, text in enumerate(columns)]
    lines = [
        f"const real t = temperature * {number(1 / T0)}, per_t = (scalar)1 / t, log_t = logarithm(t);",
        f"const real log_p = logarithm(pressure * {number(1 / P0)}), log_c = log_p - log_t;",
        "const real per_t2 = per_t * per_t, log_per_t = log_t * per_t, t2 = t * t, t3 = t2 * t, t4 = t2 * t2;",
        f"real potential[{n_species}], factor;",
        "(void)x, (void)crowd, (void)per_t2, (void)log_per_t, (void)t3, (void)t4, (void)potential, (void)factor;",
        *_potentials(scheme),
        "for (int r = 0; r < N_REACTIONS; r++)",
        "    k[r] = (log_rate_0[r] + log_span) + log_rate_1[r] * log_t + log_rate_2[r] * per_t",
        "        + log_rate_3[r] * log_c;",
    ]
    for index, reaction in scheme.of_kind("plog"):
        lines += _plog(index, reaction)
    reverse = {}
    for index, path in enumerate(scheme.backwards, start=len(reactions)):
        affinity = weighted_sum((-count, f"potential[{species}]") for species, count in path.change.items())
        lines.append(f"k[{index}] = k[{path.reaction}] + ({affinity});")
        reverse[path.reaction] = f" k[{index}] *= factor;"
    lines.append("for (int r = 0; r < N_PATHS; r++) k[r] = exponential(k[r]);")
    lines += _falloff_factors(scheme)
    for index in range(len(reactions)):
        if factor := _factor(scheme, index):
            lines.append(f"factor = {factor}; k[{index}] *= factor;{reverse.get(index, '')}")
    head = (
        "static void rate_constants(real temperature, real pressure, const real *restrict x, scalar crowd, "
        "real log_span, real *restrict k) {"
    )
    sizes = [f"#define N_REACTIONS {len(reactions)}", f"#define N_PATHS {len(scheme.paths)}"]
    return "\n".join([*sizes, *tables, FALLOFF, head, *(f"    {line}" for line in lines), "}"])


FALLOFF = f"""
/* The share of its high-pressure rate at which a fall-off reaction runs, from the log of its reduced pressure. */
static inline __attribute__((unused)) real lindemann(real log_reduced) {{
    return (scalar)1 / ((scalar)1 + exponential(-log_reduced));
}}

/* The log of Troe's broadening factor. */
static inline __attribute__((unused)) real troe(real log_reduced, real log_centre) {{
    const real shifted = log_reduced - {number(0.4 * LN10)} - {number(0.67)} * log_centre;
    const real width = {number(0.75 * LN10)} - {number(1.27)} * log_centre - {number(0.14)} * shifted;
    return log_centre * width * width / (width * width + shifted * shifted);
}}

static __attribute__((unused)) real sri(real log_reduced, real base) {{
    const real power = (scalar)1 / ((scalar)1 + {number(LN10**-2)} * log_reduced * log_reduced);
    return lindemann(log_reduced) * exponential(power * logarithm(larger(base, REAL({number(1e-30)}))));
}}
"""


def _linear(factors: Sequence[float] | np.ndarray, names: Sequence[str] = TERMS) -> str:
    return weighted_sum(zip(factors, names, strict=True))


def _potentials(scheme: Scheme) -> list[str]:
    """Of each species that a reverse rate needs: g / RT + log(p / its reference pressure)."""
    starts, pieces = scheme.potentials()
    needed = sorted({species for path in scheme.backwards for species in path.change})
    return [f"potential[{species}] = log_p + ({piecewise(starts, pieces[:, species])});" for species in needed]


def piecewise(starts: np.ndarray, pieces: np.ndarray) -> str:
    """An expression in `temperature` and its POWERS, from one species' pieces (piece, 9), which add up."""
    value = _linear(pieces[0], POWERS)
    for piece in np.flatnonzero(pieces[1:].any(axis=1)) + 1:
        above = _linear(pieces[: piece + 1].sum(axis=0), POWERS)
        value = f"ABOVE(temperature, {number(starts[piece])}, {above}, {value})"
    return value


def _plog(index: int, reaction: Reaction) -> list[str]:
    """log k is linear in log p between the levels, and constant beyond them."""
    logs = np.log([level.pressure / P0 for level in reaction.levels])
    lines = ["{", "    real level, below, sum;", "    (void)below, (void)sum;"]
    for position, level in enumerate(reaction.levels):
        first, *others = sorted(level.terms, key=lambda term: term.factor <= 0)
        lines.append(f"    level = {_linear(log_terms(first, 1))};")
        if others:
            shares = [(np.sign(t.factor), f"exponential({_linear(log_terms(t, 1))} - level)") for t in others]
            lines.append(f"    sum = {weighted_sum([(1, ''), *shares])};")
            lines.append(f"    level += logarithm(larger(sum, REAL({number(1e-30)})));")
        if position == 0:
            lines.append(f"    k[{index}] += level, below = level;")
        else:
            passed = f"(log_p - {number(logs[position - 1])}) * {number(1 / (logs[position] - logs[position - 1]))}"
            lines.append(
                f"    k[{index}] += (level - below) * larger(smaller({passed}, REAL(1)), REAL(0)), below = level;"
            )
    return [*lines, "}"]


def _bodies(reaction: Reaction) -> str:
    extra = [(value - reaction.efficiency, f"x[{species}]") for species, value in reaction.efficiencies]
    return f"crowd * ({weighted_sum([(reaction.efficiency, ''), *extra])})"


def _decay(temperature: float) -> float:
    """The factor of t in exp(-T / temperature)."""
    return -T0 / temperature if abs(temperature) > 1e-20 else -1e23


def _falloff_factors(scheme: Scheme) -> list[str]:
    """falloff[j] for the j-th fall-off reaction. Short loops, whose turns overlap, hide each function's latency."""
    reactions = [reaction for _, reaction in scheme.of_kind("falloff")]
    if not reactions:
        return []
    troes = np.array([reaction.troe or (0, np.inf, 0, 0) for reaction in reactions])  # Lindemann's centre is one
    columns: dict[str, Iterable[float]] = {
        "share": troes[:, 0],
        "slow": [_decay(value) for value in troes[:, 1]],
        "fast": [_decay(value) for value in troes[:, 2]],
        "rise": np.where(troes[:, 3] != 0, -troes[:, 3] / T0, -1e23),
    }
    lines = [f"static const scalar {name}[] = {{{', '.join(map(number, row))}}};" for name, row in columns.items()]
    count, least = len(reactions), f"REAL({number(1e-30)})"
    lines.append(f"real reduced[{count}], bodies[{count}], falloff[{count}];")
    for j, reaction in enumerate(reactions):
        lines.append(
            f"reduced[{j}] = {_linear(scheme.log_reduced_pressure(reaction))}, bodies[{j}] = {_bodies(reaction)};"
        )
    centre = (
        "(1 - share[j]) * exponential(t * slow[j]) + share[j] * exponential(t * fast[j]) + exponential(per_t * rise[j])"
    )
    loops = [
        f"falloff[j] = {centre}",
        f"falloff[j] = logarithm(larger(falloff[j], {least})), reduced[j] += logarithm(larger(bodies[j], {least}))",
        "falloff[j] = troe(reduced[j], falloff[j])",
        "falloff[j] = exponential(falloff[j]) * lindemann(reduced[j])",
    ]
    return [*lines, *(f"for (int j = 0; j < {count}; j++) {body};" for body in loops)]


def _factor(scheme: Scheme, index: int) -> str | None:
    """What multiplies both of a reaction's rate constants."""
    reaction, sign = scheme.reactions[index], scheme.signs[index]
    if reaction.kind in ("elementary", "plog"):
        return "REAL(-1)" if sign < 0 else None
    if reaction.kind == "three_body":
        return weighted_sum([(sign, _bodies(reaction))])
    j = [number for number, _ in scheme.of_kind("falloff")].index(index)
    if reaction.sri is None:
        return weighted_sum([(sign, f"falloff[{j}]")])
    a, b, c, d, e = reaction.sri
    base = weighted_sum([(a, f"exponential(per_t * {number(-b / T0)})"), (1, f"exponential(t * {number(_decay(c))})")])
    return f"{number(sign * d * T0**e)} * exponential({number(e)} * log_t) * sri(reduced[{j}], {base})"

"""A gas at constant pressure, solved by our Rosenbrock method on generated rates. It needs no Cantera."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from data_gen.chemistry.gas import Gas
from data_gen.chemistry.rates_c import rate_constants, weighted_sum
from data_gen.chemistry.scheme import Scheme
from data_gen.solvers.control import Control
from data_gen.solvers.rosenbrock import Rosenbrock

PRELUDE = """
typedef double real, scalar;
#define REAL(x) ((double)(x))
#define ABOVE(a, b, x, y) ((a) > (b) ? (x) : (y))
#define logarithm log
static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double smaller(double a, double b) { return a < b ? a : b; }

/* exp(x) to a relative 1e-15, in a form that the compiler can vectorise over reactions. */
static inline double exponential(double x) {
    x = larger(smaller(x, 700), -700);
    const double shifted = x * 1.4426950408889634 + 0x1.8p52, whole = shifted - 0x1.8p52;
    const double r = (x - whole * 0x1.62e42fee00000p-1) - whole * 0x1.a39ef35793c76p-33, s = r * r;
    const double even = 30240 + s * (3360 + s * 30), odd = r * (15120 + s * (420 + s));
    union { double value; unsigned long long bits; } ratio = {(even + odd) / (even - odd)}, power = {shifted};
    ratio.bits += power.bits << 52;
    return ratio.value;
}
"""


class CompiledReactor:
    def __init__(self, gas: Gas) -> None:
        self.weights = gas.weights
        self.method = Rosenbrock(_source(Scheme(gas)), 1 + len(gas.species))

    def advance(self, states: np.ndarray, dt: np.ndarray, rtol: float, atol: float, first: float = 0.03) -> np.ndarray:
        """Rows of T, p and mass fractions after their own `dt`, or NaN on failure. `atol` is a mass fraction."""
        moles = np.column_stack([states[:, 0], states[:, 2:] / self.weights])
        after = self.method.advance(states[:, 1:2], moles, dt, Control(rtol, atol / self.weights.max()), first)
        return np.column_stack([after[:, 0], states[:, 1], after[:, 1:] * self.weights])


def _source(scheme: Scheme) -> str:
    paths, species = scheme.paths, scheme.gas.species
    crowded = scheme.of_kind("three_body", "falloff")
    row = {index: position for position, (index, _) in enumerate(crowded)}
    pieces = [piece for one in species for piece in one.thermo]
    tables = [
        _table("int FIRST_PIECE", np.cumsum([0, *(len(one.thermo) for one in species)])),
        _table("double PIECE_START", [piece.start for piece in pieces]),
        _table("double NASA", [piece.coefficients for piece in pieces]),
        _table("int FIRST_REACTANT", np.cumsum([0, *(len(path.reactants) for path in paths)])),
        _table("int REACTANT", [index for path in paths for index in path.reactants]),
        _table("int FIRST_CHANGE", np.cumsum([0, *(len(path.change) for path in paths)])),
        _table("int CHANGED", [index for path in paths for index in path.change]),
        _table("double CHANGE", [count for path in paths for count in path.change.values()]),
        _table("int BODIES", [row.get(path.reaction, -1) for path in paths]),
        _table("double EFFICIENCY", [scheme.efficiencies(reaction) for _, reaction in crowded]),
    ]
    equation = Path(__file__).with_name("reactor.c").read_text()
    return "\n".join([PRELUDE, *tables, rate_constants(scheme), _net_rates(scheme), equation])


def _table(declaration: str, values: ArrayLike) -> str:
    return f"static const {declaration}[] = {{{', '.join(map(repr, np.ravel(values).tolist())) or 0}}};"


def _net_rates(scheme: Scheme) -> str:
    """Each reaction's two paths are netted first, so that rounding cannot make or destroy an element."""
    count = len(scheme.reactions)
    lines = ["static void net_rates(const real *restrict k, const real *restrict x, real *restrict f) {"]
    lines.append(f"real q[{count}];")
    for index, path in enumerate(scheme.paths):
        product = " * ".join([f"k[{index}]", *(f"x[{species}]" for species in path.reactants)])
        lines.append(f"q[{path.reaction}] {'=' if index < count else '-='} {product};")
    for species in range(len(scheme.gas.species)):
        terms = [(path.change.get(species, 0), f"q[{path.reaction}]") for path in scheme.paths[:count]]
        lines.append(f"f[{species}] = {weighted_sum(terms)};")
    return "\n    ".join(lines) + "\n}"

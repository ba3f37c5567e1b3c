"""Seeded random right-hand sides, from all that the manual says will compile, and their comparison with NumPy.

`python tests/codegen/random_functions.py FIRST_SEED SECONDS` tries one seed after another for that long.
"""

import math
import random
import sys
import time
import warnings
from functools import partial

import numpy as np
import scipy.special

from data_gen.codegen.paths import Untraceable
from data_gen.problems.inputs import Parameters
from data_gen.problems.ode_calls import traced_parameters
from data_gen.solvers.source import SolverSource
from data_gen.solvers.traced_equation import TracedEquation
from lilan.benchmark.compiled_slope import CompiledSlope

NAMES = ["a", "b", "c"]
NAMESPACE = {
    "np": np,
    "math": math,
    "special": scipy.special,
    "K": np.array([0.5, -2.0, 3.0]),
    "WHOLE": np.array([1, 0, 2]),
    "M": np.array([[-1, 2, 0], [0.5, -3, 1], [0, 1, 1.5]]),
    "KNOTS": np.array([-1.0, 0.5, 2.0]),
}
# S is a scalar, V a vector of three, B a truth and W a vector of truths. X is S or V, the same throughout one form.
ELEMENTWISE = """
    X + X ; X - X ; X * X ; X / X ; X * X * X ; -X ; +X ; abs(X) ; S * X ; X * S ; S - X ; X / S ; S / (1 + X * X)
    X ** 2 ; X ** 3 ; X ** -1.0 ; abs(X) ** 0.5 ; abs(X) ** 2.5 ; abs(X) ** 0.3 ; 2.0 ** X ; (1 + abs(X)) ** X
    X % 0.75 ; X // 0.5 ; X % -2 ; np.fmod(X, 1.25) ; np.floor(X) ; np.ceil(X) ; np.rint(X) ; np.trunc(X) ; np.sign(X)
    np.exp(X) ; np.exp(-X) ; np.expm1(X) ; np.exp2(X) ; np.log(X) ; np.log(1 + X * X) ; np.log1p(abs(X))
    np.log10(abs(X) + 1) ; np.log2(abs(X) + 1) ; np.sqrt(X) ; np.sqrt(1 + X * X) ; np.cbrt(X) ; np.square(X)
    np.sin(X) ; np.cos(X) ; np.tan(X) ; np.sinh(X) ; np.cosh(X) ; np.tanh(X) ; np.arctan(X) ; np.arcsinh(X)
    np.arcsin(np.tanh(X)) ; np.arccos(np.tanh(X)) ; np.arctanh(X / (1 + abs(X))) ; np.arccosh(2 + X * X)
    np.arctan2(X + 0.1, X) ; np.hypot(X, X) ; np.power(abs(X) + 1, S) ; np.abs(X) ; np.negative(X) ; np.radians(X)
    np.maximum(X, X) ; np.minimum(X, S) ; np.maximum(0, X) ; np.fmax(X, X) ; np.fmin(X, X) ; np.heaviside(X, 0.5)
    np.clip(X, -1, S) ; np.clip(X, 0, None) ; np.nan_to_num(X, posinf=3.0, neginf=-3.0) ; np.where(B, X, X)
    np.interp(X, KNOTS, K) ; np.interp(X, KNOTS, V) ; np.interp(X, KNOTS, p, left=S) ; np.select([B, B], [X, X], 1.5)
    special.erf(X) ; special.erfc(X) ; special.expit(X) ; special.exp1(1 + abs(X)) ; B * X ; X * (1.0 - B)
    np.log(2) * X ; K[0] * X ; K[1] + X ; WHOLE[2] * X ; np.float64(1.5) / X ; (X if B else X)
"""
FORMS = {
    "S": f"""{ELEMENTWISE.replace("X", "S")}
        V[0] ; V[-1] ; V.sum() ; np.sum(V) ; sum(V) ; V.prod() ; V.mean() ; V.max() ; np.min(V) ; V @ V ; K @ V
        np.dot(V, K) ; np.linalg.norm(V) ; np.var(V) ; V.tolist()[1] ; float(S) ; np.float64(S) ; max(S, S)
        min(S, S, 0.5) ; max(V) ; math.exp(-abs(S)) ; math.log(1 + abs(S)) ; math.sqrt(abs(S)) ; math.sin(S)
        math.tanh(S) ; math.pow(abs(S) + 1, 1.5) ; math.fabs(S) ; math.erf(S) ; math.log(2 + abs(S), 3) ; float(B)
        W.sum() * 1.0 ; np.sum(V * W) ; (V + y)[W].sum() ; np.polyval(K, S) ; np.trapezoid(V) ; np.einsum("i,i", V, K)
    """,
    "V": f"""{ELEMENTWISE.replace("X", "V")}
        np.array([S, S, S]) ; np.asarray([S, 1, S], dtype=float) ; V[::-1] ; V[WHOLE] ; np.roll(V, 1) ; M @ V ; V @ M
        M.dot(V) ; K * V ; V / K ; WHOLE * V ; np.cumsum(V) ; np.append(V[1:], S) ; np.concatenate([V[:1], V[1:]])
        np.append(np.diff(V), 0) ; np.outer(V, K).sum(axis=0) ; np.where(W, V, S) ; W * V ; W.astype(float)
        W.astype(int) * V ; V.copy() ; V.astype(float) ; np.full(3, S) ; np.ones(3) * S ; np.zeros_like(V) + S
        np.hstack([S, V[:2]]) ; np.stack([V, V]).mean(axis=0) ; np.diag(np.diag(V)) ; np.cross(V, K) ; V.clip(0, 1)
    """,
    "B": """S < S ; S > S ; S <= S ; S >= S ; S == S ; S != S ; S > 0 ; 1 >= S ; K[0] < S ; 0 < S < 1 ; (not B)
        (B and B) ; (B or B) ; B & B ; B | B ; np.logical_not(B) ; W.any() ; np.all(W) ; W[1] ; np.isfinite(S)""",
    "W": "V < V ; V >= S ; V > 0 ; K <= V ; V == V ; V != 1 ; ~W ; W & W ; W | W ; W ^ W ; W * W ; W + W ; np.isnan(V)",
}
LEAVES = {
    "S": ["t", "y[0]", "y[1]", "y[2]", "y[0]", "y[1]", "p[0]", "p['b']", "s", "0.5", "2.0", "-1.5", "K[2]"],
    "V": ["y", "y", "v", "p", "K"],
    "B": ["y[0] > 0.5", "t < 1", "p[2] >= 1"],
    "W": ["y > 0.5", "v <= 1"],
}
STATEMENTS = """
    s = S ; v = np.array(V, float) ; v[0] = S ; v[1:] = V[:2] ; v += V ; v *= S ; v[2] -= S
    v[W] = S ; v[W] *= 2 ; y[y < 0] = 0
    if B: s = S ; if B: v[1] = S ; for i in range(3): v[i] += K[i] * S ; s = helper(S, S)[1] ; v = helper(S, S)
    np.add.at(v, [0, 0, 2], V) ; np.multiply(v, S, out=v) ; first, s, last = V
"""
HELPER = """
def helper(first, second):
    rates = np.zeros(3, dtype=np.float64)
    rates[0], rates[1] = first, first * second
    return rates
"""


def _choices(text):
    return [form.strip() for line in text.splitlines() for form in line.split(" ; ") if form.strip()]


def _filled(form, depth, rng):
    """Each capital that stands alone becomes an expression of its kind."""
    parts = []
    for before, letter, after in zip(" " + form, form, form[1:] + " ", strict=False):
        if letter in FORMS and not (before.isalpha() or after.isalpha()):
            is_leaf = depth == 0 or rng.random() < 0.25
            inner = (
                rng.choice(LEAVES[letter]) if is_leaf else _filled(rng.choice(_choices(FORMS[letter])), depth - 1, rng)
            )
            letter = f"({inner})"
        parts.append(letter)
    return "".join(parts)


def random_source(seed):
    rng = random.Random(seed)
    lines = ["s, v = y[1] * p[1], np.zeros(3) + y * p"]
    lines += [_filled(rng.choice(_choices(STATEMENTS)), 1, rng) for _ in range(rng.randrange(4))]
    lines.append(_filled(rng.choice(["return V", "return [S, S, S]", "return S, S, s", "return v + V"]), 2, rng))
    return HELPER + "def rhs(t, y, p):\n" + "".join(f"    {line}\n" for line in lines)


def _by_python(rhs, points):
    """NaN where the function raises or divides by zero, since a graph does not keep the sign of a zero."""
    slopes = np.full((len(points), 3), np.nan)
    for row, point in enumerate(points):
        try:
            with np.errstate(divide="raise"):
                slopes[row] = np.array(rhs(float(point[0]), point[1:4].copy(), Parameters(NAMES, point[4:])), float)
        except (ArithmeticError, ValueError, TypeError):
            continue
    return slopes


def _points(seed):
    """t, y and p. The second half are multiples of a half, at which comparisons tie."""
    points = np.random.default_rng(seed).uniform(-1, 2.5, (24, 7))
    points[12:] = np.round(2 * points[12:]) / 2 + 0.0
    return points


def _assert_close(found, expected, slack, what, points):
    is_wrong = np.isfinite(expected) & np.isfinite(slack) & ~(np.abs(found - expected) <= slack)
    if is_wrong.any():
        at = tuple(np.argwhere(is_wrong)[0])
        raise AssertionError(
            f"{what} {list(map(int, at[1:]))} is {found[at]} and not {expected[at]} at {points[at[0]].tolist()}"
        )


def _differences(rhs, points, nudge):
    """Forward and backward: (2, point, slope, state)."""
    here, steps = _by_python(rhs, points), nudge * np.eye(7)[1:4]
    sides = [[sign * (_by_python(rhs, points + sign * step) - here) / nudge for step in steps] for sign in (1, -1)]
    return np.moveaxis(sides, 1, -1)


def check(seed, with_c):
    """Returns how many values and entries of Jacobians were compared."""
    namespace = dict(NAMESPACE, __name__="random_function")
    exec(random_source(seed), namespace)
    rhs, points = namespace["rhs"], _points(seed)
    arguments = points[:, 0], points[:, 1:4], points[:, 4:]
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        expected = _by_python(rhs, points)
        if not np.isfinite(expected).any():
            return 0
        try:
            equation = TracedEquation(rhs, 3, 3, partial(traced_parameters, NAMES))
        except Untraceable as reason:
            if "ways through its branches" in str(reason):
                return 0
            raise
        slopes = equation.slopes_at(*arguments)
        # Rounding may decide a tie between two results, or be blown up. A tie between two arguments is exact.
        spread = np.max([np.abs(equation.slopes_at(*arguments, 1e-14, n) - slopes) for n in range(12)], axis=0)
        slack = 1e-11 * np.abs(expected) + 1e-13 + 10 * np.where(np.isfinite(slopes), spread, 0)
        _assert_close(slopes, expected, slack, "slope", points)

        smooth = points[:12]
        coarse, fine = _differences(rhs, smooth, 1e-5), _differences(rhs, smooth, 1e-6)
        rounding = (1e-8 * (1 + np.abs(expected[:12])) + 1e6 * spread[:12])[..., None]
        doubt = np.abs(coarse[0] - coarse[1]) + np.abs(coarse.mean(axis=0) - fine.mean(axis=0)) + rounding
        doubt[doubt > 1e-2 * (1 + np.abs(fine[0]))] = np.nan  # at a jump or a kink
        jacobians = equation.jacobians_at(*(argument[:12] for argument in arguments))
        _assert_close(jacobians, fine.mean(axis=0), 10 * doubt, "derivative", points)

        SolverSource(equation).variant(is_single=False)
        if with_c:
            compiled, in_c = CompiledSlope(equation, 0.0), []
            for point, constants in zip(points, compiled.constants_of(*arguments[1:]), strict=True):
                compiled.use(constants)
                in_c.append(
                    (compiled.slope(point[0], point[1:4]).copy(), compiled.jacobian(point[0], point[1:4]).copy())
                )
            _assert_close(np.array([slope for slope, _ in in_c]), expected, slack, "C's slope", points)
            matrices = np.array([matrix for _, matrix in in_c[:12]])
            _assert_close(matrices, fine.mean(axis=0), 10 * doubt, "C's derivative", points)
    return int((np.isfinite(expected) & np.isfinite(slack)).sum() + np.isfinite(doubt).sum())


if __name__ == "__main__":
    seed, end, compared, failures = int(sys.argv[1]), time.time() + float(sys.argv[2]), 0, 0
    while time.time() < end:
        try:
            compared += check(seed, with_c=seed % 20 == 0)
        except Exception as error:
            failures += 1
            print(
                f"seed {seed}: {type(error).__name__}: {error}\n{random_source(seed).removeprefix(HELPER)}", flush=True
            )
        seed += 1
    print(f"{seed - int(sys.argv[1])} functions, {compared} numbers compared, {failures} failures")
    sys.exit(failures > 0)

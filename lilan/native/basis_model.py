"""The polynomial and the Gaussian process in the one form that their C kernel evaluates.

    outputs(x, t) = sum_k score_k(x) basis_k(t),    score_k(x) = offset_k + sum_m loads[m, k] term_m(x)

Each basis function is a B-spline in time, and the first one, whose score is 1, is the mean. The two models differ only
in their terms, which are products of Chebyshev polynomials, or correlations with the training runs.
"""

from dataclasses import dataclass

import numpy as np

from data_gen.codegen.compiler import NativeUnavailable
from lilan.native.emitter import LANES, MAX_TILE, corrupt, stored_array
from lilan.nets.architecture import GAUSSIAN_PROCESS, POLYNOMIAL, Architecture
from lilan.saved.file import Metadata, Weights
from lilan.scaling.fields import synthesis
from lilan.scaling.spec import MAX_EXPONENT, Scaling

# The kernel reads whole tiles of up to four vectors, so each array is followed by at least this many zeros.
OVERHANG = 4 * LANES
ALIGNMENT = 64  # The packed arrays start at a multiple of this many bytes, which is a cache line.
# A correlation function, or a state's exponential and store, takes roughly as long as this many multiply-adds.
FUNCTION_WORK = 40
# Under a softmax of up to this many states, leaving one of them out of the basis saves enough work to matter.
MAX_STATES_FOR_REFERENCE = 16


@dataclass(frozen=True)
class Spline:
    """The B-splines of one degree on a sequence of knots, which are scaled times."""

    knots: np.ndarray
    degree: int

    @classmethod
    def not_a_knot(cls, grid: np.ndarray) -> "Spline":
        """Return the B-splines of the not-a-knot cubic on a grid, which is a line or a parabola on a shorter one."""
        degree = min(3, len(grid) - 1)
        return cls(np.concatenate([np.full(degree + 1, grid[0]), grid[2:-2], np.full(degree + 1, grid[-1])]), degree)

    @property
    def count(self) -> int:
        return len(self.knots) - self.degree - 1

    @property
    def breaks(self) -> np.ndarray:
        """The ends of the polynomial pieces."""
        return self.knots[self.degree : self.count + 1]

    def pieces(self) -> np.ndarray:
        """Return the B-splines that are not zero on each piece, as polynomials (piece, power, spline).

        Their variable rises from 0 to 1 over the piece. This is de Boor's recursion, applied to their coefficients.
        """
        degree, starts, lengths = self.degree, self.breaks[:-1, None, None], np.diff(self.breaks)[:, None, None]
        near = np.lib.stride_tricks.sliding_window_view(self.knots[1:-1], 2 * degree)[:, None]
        values = np.zeros((len(starts), degree + 1, 1))
        values[:, 0] = 1
        for order in range(1, degree + 1):
            left, right = near[..., degree - order : degree], near[..., degree : degree + order]
            rising = (values * (starts - left) + np.roll(values, 1, axis=1) * lengths) / (right - left)
            values = np.pad(values - rising, ((0, 0), (0, 0), (0, 1))) + np.pad(rising, ((0, 0), (0, 0), (1, 0)))
        return values

    def matrix(self, times: np.ndarray) -> np.ndarray:
        """Return the value of each B-spline at each time (time, spline)."""
        piece = np.searchsorted(self.breaks[1:-1], times, "right")
        powers = ((times - self.breaks[piece]) / np.diff(self.breaks)[piece])[:, None] ** np.arange(self.degree + 1)
        matrix, columns = np.zeros((len(times), self.count)), piece[:, None] + np.arange(self.degree + 1)
        np.put_along_axis(matrix, columns, np.einsum("tp,tps->ts", powers, self.pieces()[piece]), axis=1)
        return matrix


@dataclass(frozen=True)
class BasisModel:
    """The checked arrays of a polynomial or a Gaussian process, with the states' affine scaling folded in."""

    spline: Spline
    n_scores: int
    dtype: type[np.floating]  # The kernel computes in this type, from the features to the reduced states.
    arrays: dict[str, np.ndarray]  # These may be large. The kernel reads them from one block of memory.
    tables: dict[str, np.ndarray]  # These are small, and are always compiled in.
    reference: int | None  # The basis lacks this state, and gives the logarithms of the others' ratios to it.

    @property
    def n_values(self) -> int:
        """The number of values that the basis gives at each time."""
        return self.arrays["basis"].shape[2]

    @property
    def starts(self) -> dict[str, int]:
        """The index at which each of the arrays starts in the packed block, followed by its size as "end"."""
        sizes = [array.size + OVERHANG + -array.size % LANES for array in self.arrays.values()]
        return dict(zip([*self.arrays, "end"], np.cumsum([0, *sizes]).tolist(), strict=True))

    def packed(self) -> np.ndarray:
        """Return the arrays in one aligned block of the kernel's type."""
        starts, itemsize = self.starts, np.dtype(self.dtype).itemsize
        block = np.zeros(starts["end"] + ALIGNMENT, self.dtype)
        block = block[-block.ctypes.data % ALIGNMENT // itemsize :][: starts["end"]]
        with np.errstate(over="ignore"):
            for name, array in self.arrays.items():
                block[starts[name] : starts[name] + array.size] = array.ravel()
        if not np.isfinite(block).all():
            raise corrupt("holds numbers that are not finite")
        return block


def is_basis_model(size: Architecture) -> bool:
    return size.method in (POLYNOMIAL, GAUSSIAN_PROCESS)


def basis_model(metadata: Metadata, weights: Weights) -> BasisModel:
    """Check the stored arrays of a polynomial or a Gaussian process, and convert them for the kernel."""
    size, scaling = metadata.architecture, metadata.scaling
    if size.front_marks or (scaling.field and scaling.field.shift == "patches"):
        raise NativeUnavailable(f"there is no C kernel for the method '{size.method}' with a front's clock or patches")
    spline, arrays, tables = (_polynomial if size.method == POLYNOMIAL else _gaussian_process)(size, weights)
    arrays |= _with_affine_scaling(arrays["basis"], scaling)
    reference = _reference_state(arrays["basis"], scaling)
    if reference is not None:
        arrays["basis"] = np.delete(arrays["basis"] - arrays["basis"][:, :, [reference]], reference, axis=2)
    return BasisModel(spline, len(arrays["basis"]), precision_of(size), arrays, tables, reference)


def multiply_adds(metadata: Metadata) -> tuple[int, int]:
    """Count the multiply-adds of the kernel's matrix products for each trajectory, and for each shared time of one."""
    size, field = metadata.architecture, metadata.scaling.field
    if size.method == POLYNOMIAL:
        assert size.polynomial
        n_terms, n_scores = size.polynomial.terms, size.polynomial.components
    else:
        assert size.gp
        n_terms, n_scores = size.gp.runs, sum(size.gp.bands)
    synthesised = len(metadata.state_names) if field and field.shift == "phase" else 0
    return n_terms * n_scores, size.n_outputs * (n_scores + synthesised)


def work_of(metadata: Metadata) -> tuple[int, int]:
    """Estimate all the kernel's work, in multiply-adds of float32, for each trajectory and for each of its times."""
    size, (for_row, for_time) = metadata.architecture, multiply_adds(metadata)
    if size.gp:
        for_row += size.gp.runs * len(size.gp.bands) * (2 * size.n_features + FUNCTION_WORK)
    cost = np.dtype(precision_of(size)).itemsize // 4
    return cost * for_row, cost * (for_time + FUNCTION_WORK * len(metadata.state_names))


def precision_of(size: Architecture) -> type[np.floating]:
    """Return the kernel's type. A Gaussian process's loads are large and cancel, so it always needs float64."""
    return np.float32 if size.single_precision and size.method == POLYNOMIAL else np.float64


def _polynomial(size: Architecture, weights: Weights) -> tuple[Spline, Weights, Weights]:
    own = size.polynomial
    assert own
    factors = stored_array(weights, "factors", (own.terms, own.interactions))
    if factors.dtype.kind not in "iu" or factors.min() < 0 or factors.max() > own.degree * size.n_features:
        raise corrupt("has a term with a factor that its polynomial lacks")
    spline = Spline(_finite(weights, "knots", own.times + own.spline_degree + 1), own.spline_degree)
    if (np.diff(spline.knots) < 0).any() or (np.diff(spline.breaks) <= 0).any():
        raise corrupt("has a spline whose knots do not increase")
    arrays = {
        "loads": _in_tiles(_finite(weights, "loads", own.terms, own.components)),
        "basis": _finite(weights, "basis", 1 + own.components, own.times, size.n_outputs),
    }
    tables = {name: _finite(weights, name, size.n_features) for name in ("centres", "gains")}
    return spline, arrays, tables | {"factors": factors, "offsets": np.zeros(own.components)}


def _gaussian_process(size: Architecture, weights: Weights) -> tuple[Spline, Weights, Weights]:
    """Convert a Gaussian process. Its trend is linear in the features, so the sum of that over the runs is done here.

    The stored matrix of the spline follows from the grid, and is not read.
    """
    own = size.gp
    assert own
    n_bands, count, grid = len(own.bands), sum(own.bands), _finite(weights, "grid", own.times)
    if (np.diff(grid) <= 0).any():
        raise corrupt("has a spline whose knots do not increase")
    spline, on_grid = Spline.not_a_knot(grid), _finite(weights, "basis", 1 + count, own.times, size.n_outputs)
    runs, loads = _finite(weights, "runs", own.runs, size.n_features), _finite(weights, "loads", own.runs, count)
    trend_loads = loads * np.repeat(_finite(weights, "trends", n_bands), own.bands)
    gains = _finite(weights, "gains", n_bands, size.n_features)
    arrays = {"slopes": _in_tiles(runs.T @ trend_loads)}
    for band, own_loads in enumerate(np.split(loads, np.cumsum(own.bands)[:-1], axis=1)):
        arrays |= {f"runs_{band}": runs * gains[band], f"loads_{band}": _in_tiles(own_loads)}
    coefficients = np.linalg.solve(spline.matrix(grid), on_grid.transpose(1, 0, 2).reshape(own.times, -1))
    arrays["basis"] = coefficients.reshape(own.times, 1 + count, -1).transpose(1, 0, 2)
    return spline, arrays, {"gains": gains, "offsets": trend_loads.sum(axis=0)}


def _with_affine_scaling(basis: np.ndarray, scaling: Scaling) -> Weights:
    """Fold each state's mean and spread into the last linear map, which for Fourier modes is their synthesis."""
    mean, spread = np.array([(scale.mean, scale.spread) for scale in scaling.states]).T
    if scaling.field and scaling.field.shift == "phase":
        to_points = synthesis(scaling.field)
        to_states = np.hstack([to_points, to_points[:, :1]])  # A periodic field ends with its first point.
        if to_states.shape != (basis.shape[2], len(mean)):
            raise corrupt("has a field that does not fit its states")
        return {"synthesis": _in_tiles(np.vstack([to_states * spread, mean]))}
    if basis.shape[2] != len(mean):
        raise corrupt("has a field that does not fit its states")
    basis = basis * spread
    basis[0] += mean  # The B-splines sum to one at every time.
    return {"basis": basis}


def _reference_state(basis: np.ndarray, scaling: Scaling) -> int | None:
    """Choose a state to leave out, since a softmax depends only on the differences between its arguments.

    It is the one whose mean stays nearest to its unit. There is none if the differences could come near their limit.
    """
    if not scaling.is_softmax or scaling.field or not 1 < len(scaling.states) <= MAX_STATES_FOR_REFERENCE:
        return None
    sizes = np.abs(basis[0]).max(axis=0)
    return int(sizes.argmin()) if sizes.min() + sizes.max() < MAX_EXPONENT / 2 else None


def _finite(weights: Weights, name: str, *shape: int) -> np.ndarray:
    array = stored_array(weights, name, shape).astype(float, copy=False)
    if not np.isfinite(array).all():
        raise corrupt("holds numbers that are not finite")
    return array


def _in_tiles(matrix: np.ndarray) -> np.ndarray:
    """Pad the rows of a matrix with zeros to whole tiles of the kernel's matrix product."""
    return np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % MAX_TILE)))

"""A periodic semilinear PDE in one dimension whose parameters or initial field vary."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.errors import InputError, SolveError, user_code
from data_gen.problems.base import Bounds, Draws, Grid, Probes, Problem
from data_gen.problems.inputs import Parameters, as_vector
from data_gen.solvers.etdrk4 import Semilinear, etdrk4

SYMMETRIES = ("shift", "mirror", "sign")
MAX_HALVINGS = 11  # A solve fails after this many halvings of the time step, the last of which costs 2048 first tries.
MAX_POINTS = 4096  # A grid has at most this many points, since each is a state that is stored and learnt.
# A solve warns if more than this fraction of a field's norm lies in its highest wave numbers. A lower limit would warn
# of fields that are resolved well enough, and a higher one would let aliasing pass.
MAX_ROUGHNESS = 3e-3


class PDEProblem(Problem):
    """The equation u_t = L u + D N(u), periodic in one dimension. Its states are the field, with both of its ends.

    Parameters
    ----------
    linear, derivative : callable
        L and D in Fourier space, as functions of `(k, p)`: u_xx is -k**2. D is 1 unless it is given.
    nonlinear : callable
        `nonlinear(u, p)` is N at each point. These three get batches of fields, so each value of `p` is a column. One
        that mixes the fields of a batch, as u.mean() does, gets one at a time.
    domain : (float, float)
        The ends of the periodic interval.
    points : int
        The number of grid points, up to 4096. A field has one more value.
    initial_state, random_state : callable
        One of `initial_state(x, p)` and `random_state(x, rng)`. A random field follows `inputs` among the inputs.
    symmetries : list of str
        Any of "shift", "mirror" (x to -x) and "sign" (u to -u) that the equation has. They need `random_state`, and
        are not checked.
    tolerance : float
        The time step is halved until the solution is converged to it.
    times, inputs, units, name
        As for `ODEProblem`.
    """

    solvers = ("etdrk4",)
    remedy = "The grid is too coarse for the solution: raise points, or narrow the inputs."
    agreement = 1e-2
    grid: Grid

    def __init__(
        self,
        *,
        linear: Callable[..., ArrayLike],
        nonlinear: Callable[..., np.ndarray],
        domain: tuple[float, float],
        points: int,
        times: ArrayLike,
        derivative: Callable[..., ArrayLike] | None = None,
        initial_state: Callable[..., ArrayLike] | None = None,
        random_state: Callable[..., ArrayLike] | None = None,
        inputs: Bounds | None = None,
        symmetries: Sequence[str] = (),
        units: Mapping[str, str] | None = None,
        name: str = "custom",
        tolerance: float = 1e-6,
    ) -> None:
        super().__init__(name, inputs or {}, times, units)
        if (initial_state is None) == (random_state is None) or not callable(initial_state or random_state):
            raise InputError("give either initial_state(x, p) or random_state(x, rng), as a function.")
        if random_state is None and (symmetries or not self.bounds):
            raise InputError("initial_state needs inputs that vary, and takes no symmetries. Or use random_state.")
        if not set(symmetries) <= set(SYMMETRIES):
            raise InputError(f"symmetries is {symmetries!r}. Give a list of any of {', '.join(SYMMETRIES)}.")
        ends = as_vector(domain, "domain")
        if len(ends) != 2 or ends[0] >= ends[1] or not isinstance(points, int) or not 4 <= points <= MAX_POINTS:
            raise InputError(f"domain must be (left, right), and points a whole number from 4 to {MAX_POINTS}.")
        self.linear, self.nonlinear, self.derivative = linear, nonlinear, derivative
        self.initial_state, self.random_state = initial_state, random_state
        self.tolerances = {"error": tolerance}
        self.grid = Grid(points, (float(ends[0]), float(ends[1])), tuple(symmetries), random_state is not None)
        self._set_grid(points)
        self._has_warned = False
        self.state_names = [f"u_{index}" for index in range(points + 1)]
        if random_state is not None:
            self.input_names += [f"u0_{index}" for index in range(points + 1)]

    def sample(self, sampling: Draws, split: str) -> np.ndarray:
        parameters = super().sample(sampling, split)
        if self.random_state is None:
            return parameters
        rng = sampling.generator(split, stream=1)
        with user_code("in random_state"):
            fields = np.array([self._checked(self.random_state(self.x.copy(), rng)) for _ in parameters])
        return np.hstack([parameters, closed(fields)])

    def equation(self, inputs: np.ndarray) -> Semilinear:
        p = Parameters(list(self.bounds), inputs.T[: len(self.bounds), :, None], self.choices)
        derivative = self.derivative(self.k.copy(), p) if self.derivative else 1.0
        linear = np.asarray(self.linear(self.k.copy(), p)) + np.zeros_like(self.k)  # It may be a constant.
        return Semilinear(linear, np.asarray(derivative), lambda u: self.nonlinear(u, p))

    def initial_fields(self, inputs: np.ndarray) -> np.ndarray:
        if self.initial_state is None:
            return inputs[:, len(self.bounds) : -1]
        return np.array([self._checked(self.initial_state(self.x.copy(), self.parameters(row))) for row in inputs])

    def solve(self, inputs: np.ndarray, times: np.ndarray, solver: str | None = None) -> np.ndarray:
        """Solve for the fields (N, T, n_x) with ETDRK4, and warn once if the grid does not resolve them."""
        batches = np.split(inputs, len(inputs)) if self.choices or self._mixes_fields else [inputs]
        states = np.concatenate([self._converged(batch, times, self.tolerances["error"]) for batch in batches])
        rough = self.roughness(states)
        if rough.max() > MAX_ROUGHNESS and not self._has_warned:
            self._has_warned = True
            worst = inputs[rough.argmax(), : len(self.bounds) or 4]  # its parameters, or a few values of its field
            warnings.warn(
                f"{len(self.x)} points do not resolve {self.name} {self.describe(worst)}: "
                f"its shortest waves hold {rough.max():.1%} of the field. Raise points.",
                stacklevel=2,
            )
        return states

    def solve_again(self, inputs: np.ndarray, times: np.ndarray, solver: str) -> tuple[np.ndarray, str]:
        """Solve one trajectory with a tighter tolerance, on twice the points if the user's functions allow that."""
        tolerance, points = self.tolerances["error"] / 10, len(self.x)
        finer = self.on_grid(2 * points)
        parameters, field = np.split(inputs, [len(self.bounds)])
        if len(field):
            spectrum = np.fft.rfft(field[:-1])
            if points % 2 == 0:
                spectrum[-1] /= 2  # The Nyquist mode of an even grid stands for two modes of the finer one.
            field = closed(2 * np.fft.irfft(spectrum, 2 * points))
        try:
            fine = finer._converged(np.append(parameters, field)[None], times, tolerance)[0]
            return fine[:, ::2], f"{2 * points} points"
        except Exception:  # A user's function may hold an array of the original grid's size.
            return self._converged(inputs[None], times, tolerance)[0], "shorter steps, since the grid cannot be changed"

    def disagreement(self, found: np.ndarray, truth: np.ndarray, floors: np.ndarray | float = 0.0) -> float:
        """Return the largest relative difference of two solutions over the times, in the Euclidean norm."""
        norms = np.linalg.norm(truth, axis=1)
        return float((np.linalg.norm(found - truth, axis=1) / (norms + 1e-3 * norms.max() + 1e-300)).max())

    def roughness(self, states: np.ndarray) -> np.ndarray:
        """Return each trajectory's largest fraction of a field's norm in the highest eighth of its wave numbers."""
        spectra = np.abs(np.fft.rfft(states[:, :: 1 + states.shape[1] // 32, :-1]))
        norms = np.linalg.norm(spectra, axis=2)
        tail = np.linalg.norm(spectra[:, :, -max(1, spectra.shape[2] // 8) :], axis=2)
        return (tail / (norms + 1e-3 * norms.max(axis=1, keepdims=True) + 1e-300)).max(axis=1)

    def on_grid(self, points: int) -> Self:
        """Return a copy whose functions get that many points. Its names stay those of the original grid."""
        other = copy.copy(self)
        other._set_grid(points)
        return other

    def _set_grid(self, points: int) -> None:
        left, right = self.grid.domain
        self.x = np.linspace(left, right, points, endpoint=False)
        self.k = 2 * np.pi * np.fft.rfftfreq(points, (right - left) / points)

    @cached_property
    def _mixes_fields(self) -> bool:
        inputs = self.sample(Probes(3), "test")
        with user_code(self.describe(inputs[0])), np.errstate(all="ignore"):
            fields = self.initial_fields(inputs) * [[1], [0.8], [0.6]] + [[0], [0.01], [0.02]]
            alone = [self.terms(inputs[[row]], fields[[row]]) for row in range(3)]
        try:
            return not np.allclose(self.terms(inputs, fields), np.vstack(alone), rtol=1e-9, atol=0, equal_nan=True)
        except Exception:  # The function works for one field, but not for a batch.
            return True

    def terms(self, inputs: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """Return L, D and N(fields) side by side, from one call of each of the user's functions."""
        equation, shape = self.equation(inputs), (len(inputs), len(self.k))
        nonlinear = np.asarray(equation.nonlinear(fields.copy()))
        if nonlinear.shape != fields.shape or nonlinear.dtype.kind == "c":
            raise InputError(
                f"nonlinear returned {nonlinear.dtype} of shape {nonlinear.shape}. Return real numbers like u."
            )
        operators = [np.broadcast_to(operator, shape) for operator in (equation.linear, equation.derivative)]
        return np.hstack([*operators, nonlinear])

    def _converged(self, inputs: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
        grid = np.union1d(self.times[:1], times)
        step = (self.times[-1] - self.times[0]) / (len(self.times) - 1)
        step = min(step, np.diff(grid).max(initial=0) or step)
        fields = self._integrate(inputs, grid, step)
        unconverged = np.arange(len(inputs))
        for _ in range(MAX_HALVINGS):
            step /= 2
            finer = self._integrate(inputs[unconverged], grid, step)
            with np.errstate(all="ignore"):
                sizes = np.abs(finer).max(axis=(1, 2)).clip(1e-300)
                change = np.abs(finer - fields[unconverged]).max(axis=(1, 2)) / sizes
            fields[unconverged] = finer
            # At fourth order the finer solution's error is a fifteenth of the change; stiffness can lower the order.
            unconverged = unconverged[~(change / 5 <= tolerance)]
            if len(unconverged) == 0:
                return closed(fields[:, len(grid) - len(times) :])
        raise SolveError(
            f"the solve of {self.name} {self.describe(inputs[unconverged[0]])} failed: it diverges or does not "
            f"converge at a step of {step:.2g}. Check the equation there, shorten the times or raise tolerance."
        )

    def definition(self) -> list[Any]:
        return [self.linear, self.nonlinear, self.derivative, self.initial_state, self.random_state]

    def _integrate(self, inputs: np.ndarray, times: np.ndarray, step: float) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):  # A step that is too long overflows, and is then halved.
                return etdrk4(self.equation(inputs), self.initial_fields(inputs), times, step)
        except Exception:
            for row in inputs:  # Find the trajectory that raised.
                with user_code(self.describe(row)), np.errstate(all="ignore"):
                    etdrk4(self.equation(row[None]), self.initial_fields(row[None]), times, step)
            raise

    def _checked(self, values: ArrayLike) -> np.ndarray:
        field = as_vector(values, "the initial field")
        if len(field) != len(self.x):
            raise InputError(f"the initial field has {len(field)} values. Return one for each of the {len(self.x)} x.")
        return field


def closed(fields: np.ndarray) -> np.ndarray:
    """Repeat the first point at the end, so that a field includes both ends of the domain."""
    return np.concatenate([fields, fields[..., :1]], axis=-1)

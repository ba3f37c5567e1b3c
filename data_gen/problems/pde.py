"""A periodic semilinear PDE in one dimension whose parameters or initial field vary."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from data_gen.dataset import Grid
from data_gen.errors import InputError, SolveError, user_code
from data_gen.problems.base import Bounds, Parameters, Problem, as_vector
from data_gen.sampling import Sampling
from data_gen.solvers.etdrk4 import Semilinear, etdrk4

SYMMETRIES = ("shift", "mirror", "sign")
MAX_HALVINGS = 11
MAX_POINTS = 4096


class PDEProblem(Problem):
    """u_t = L u + D N(u), periodic on `domain`.

    `linear(k, p)` and `derivative(k, p)` are L and D in Fourier space (u_xx is -k**2; D is 1 unless given), and
    `nonlinear(u, p)` is N at each point. They get batches of fields, so each value of `p` is a column.

    Give either `initial_state(x, p)`, or `random_state(x, rng)`, which draws an initial field. With the latter,
    the field's `points` + 1 values follow `inputs` as the surrogate's inputs, and `symmetries` may name any of
    "shift", "mirror" and "sign". The time step is halved until the solution is converged to `tolerance`.
    """

    solvers = ("etdrk4",)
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
        self.x = np.linspace(ends[0], ends[1], points, endpoint=False)
        self.k = 2 * np.pi * np.fft.rfftfreq(points, (ends[1] - ends[0]) / points)
        self.state_names = [f"u_{index}" for index in range(points + 1)]
        if random_state is not None:
            self.input_names += [f"u0_{index}" for index in range(points + 1)]

    def sample(self, sampling: Sampling, split: str) -> np.ndarray:
        parameters = super().sample(sampling, split)
        if self.random_state is None:
            return parameters
        rng = sampling.generator(split, stream=1)
        with user_code("in random_state"):
            fields = np.array([self._checked(self.random_state(self.x, rng)) for _ in parameters])
        return np.hstack([parameters, closed(fields)])

    def equation(self, inputs: np.ndarray) -> Semilinear:
        p = Parameters(list(self.bounds), inputs.T[: len(self.bounds), :, None])
        derivative = self.derivative(self.k, p) if self.derivative else 1.0
        linear = np.asarray(self.linear(self.k, p)) + 0 * self.k
        return Semilinear(linear, np.asarray(derivative), lambda u: self.nonlinear(u, p))

    def initial_fields(self, inputs: np.ndarray) -> np.ndarray:
        if self.initial_state is None:
            return inputs[:, len(self.bounds) : -1]
        return np.array(
            [self._checked(self.initial_state(self.x, Parameters(self.input_names, row))) for row in inputs]
        )

    def solve(self, inputs: np.ndarray, times: np.ndarray, solver: str | None = None) -> np.ndarray:
        grid = np.union1d(self.times[:1], times)
        step = (self.times[-1] - self.times[0]) / (len(self.times) - 1)
        step = min(step, np.diff(grid).max(initial=0) or step)
        fields = self._integrate(inputs, grid, step)
        rough = np.arange(len(inputs))
        for _ in range(MAX_HALVINGS):
            step /= 2
            finer = self._integrate(inputs[rough], grid, step)
            with np.errstate(all="ignore"):
                change = np.abs(finer - fields[rough]).max(axis=(1, 2)) / np.abs(finer).max(axis=(1, 2)).clip(1e-300)
            fields[rough] = finer
            # At fourth order the finer solution's error is a fifteenth of the change; stiffness can lower the order.
            rough = rough[~(change / 5 <= self.tolerances["error"])]
            if len(rough) == 0:
                return closed(fields[:, len(grid) - len(times) :])
        raise SolveError(
            f"the solve of {self.name} {self.describe(inputs[rough[0]])} failed: it diverges or does not converge "
            f"at a step of {step:.2g}. Check the equation there, shorten the times or raise tolerance."
        )

    def definition(self) -> list[Any]:
        return [self.linear, self.nonlinear, self.derivative, self.initial_state, self.random_state]

    def _integrate(self, inputs: np.ndarray, times: np.ndarray, step: float) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):  # a step that is too long overflows, and is then halved
                return etdrk4(self.equation(inputs), self.initial_fields(inputs), times, step)
        except Exception:
            for row in inputs:  # find the trajectory that raised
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

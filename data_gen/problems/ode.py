"""A system of ordinary differential equations whose parameters or initial state vary."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.durations import durations_as_numbers
from data_gen.base.errors import InputError, user_code
from data_gen.base.fronts import named_front
from data_gen.base.installation import has_library
from data_gen.problems.base import Bounds, Observed, RandomSignals, SignalRanges, as_times
from data_gen.problems.inputs import Parameters, as_vector, warn_of_whole_numbers
from data_gen.problems.ode_calls import cast_to_integers, reads_time
from data_gen.problems.ode_cells import ODECells
from data_gen.problems.ode_outputs import DerivedOutputs
from data_gen.problems.ode_system import RTOL, ODESystem
from data_gen.solvers.control import Control


class ODEProblem(ODESystem):
    """The system y' = rhs(t, y, p).

    Parameters
    ----------
    rhs : callable
        `rhs(t, y, p)` gives (n_x,). `p` holds one trajectory's inputs: read it as p["k"] or p[0], or unpack it.
    initial_state : array (n_x,), or a function of `p`
        The state at times[0].
    inputs : dict, optional
        For each name a pair (low, high), a `Range`, a `Choice` or one fixed number.
    times : array (T,)
        Increasing output times, which are also the default times of a prediction.
    jac : callable, optional
        `jac(t, y, p)` gives (n_x, n_x), dense or sparse.
    state_names : list of str, optional
        By default y1, y2 and so on.
    units : dict, optional
        The unit of each input or state by its name, and that of "time". `infer` converts measurements into them.
    name : str
        The name that is used in files and messages.
    rtol : float, optional
        The relative tolerance of the solves that make the data.
    atol : float or array (n_x,), optional
        Their absolute tolerance. It is by default 1e-20 of each state's scale, which is its initial size,
        or its largest if it starts at zero.
    max_step : float
        The solver's longest step. Where `rhs` reads t, none is longer than the gaps of `times` either.
    switch_times : array
        The times at which a forcing jumps, where the solver restarts.
    signals : dict, optional
        For each condition that changes in time, its range. `rhs` reads its present value from `p`, after the inputs.
    random_signals : callable, optional
        `random_signals(times, rng)` gives a dict of arrays (T,) for one training run, in place of lilan's own draws.
    front : str, optional
        What `front_time` times: "half NAME" (or the name alone), "steepest NAME" or "peak NAME" of a state. By default
        it is half of the change of the state that changes most.
    outputs : callable, optional
        `outputs(t, y, p)` gives a dict of numbers that are derived from the states, such as a radiated power. They
        follow the states in the results of a surrogate and of `Solver.predict`.
    """

    def __init__(
        self,
        rhs: Callable[..., ArrayLike],
        initial_state: ArrayLike | Callable[..., ArrayLike],
        inputs: Bounds | None = None,
        times: ArrayLike | None = None,
        *,
        jac: Callable[..., ArrayLike] | None = None,
        state_names: Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        name: str = "custom",
        rtol: float | None = None,
        atol: ArrayLike | None = None,
        max_step: float = math.inf,
        switch_times: ArrayLike = (),
        signals: SignalRanges | None = None,
        random_signals: RandomSignals | None = None,
        front: str | None = None,
        outputs: Callable[..., Mapping[str, float]] | None = None,
    ) -> None:
        if outputs is not None and type(self) is not ODEProblem:
            raise InputError(f"outputs is for lilan.ODEProblem itself, not for its subclass {type(self).__name__}.")
        if times is None:
            raise InputError("times is missing. Give the times of a trajectory, as in times=np.linspace(0, 10, 50).")
        super().__init__(name, {} if inputs is None else inputs, times, units, signals, random_signals)
        if not callable(rhs) or not (jac is None or callable(jac)):
            raise InputError("rhs and jac must be functions of (t, y, p).")
        self.rhs, self.jac, self.initial_state = rhs, jac, initial_state
        with user_code(self.describe(self.centre)):
            size = len(self.system(self.centre).initial)
        self.given_atol = None if atol is None else as_vector(atol, "atol")
        if self.given_atol is not None and len(self.given_atol) not in (1, size):
            raise InputError(f"atol has {len(self.given_atol)} values. Give one, or one for each of the {size} states.")
        has_bad_rtol = rtol is not None and not 0 < rtol < 1
        has_bad_atol = self.given_atol is not None and self.given_atol.min() <= 0
        if has_bad_rtol or has_bad_atol:
            raise InputError(f"rtol={rtol} and atol={atol!r} must be small positive numbers.")
        max_step = durations_as_numbers(max_step, "max_step", self.units.get("time"))
        if not max_step > 1e-7 * (self.times[-1] - self.times[0]):
            raise InputError(f"max_step={max_step} would take over 1e7 steps. Raise it, or give switch_times.")
        self.given_rtol, self.tolerances = rtol, {"rtol": rtol or RTOL}
        self.compiled_rtol, self.max_step = rtol or self.compiled_rtol, float(max_step)
        self.switch_times = np.unique(as_times(switch_times, "switch_times", self.units))
        self.state_names = [f"y{i + 1}" for i in range(size)] if state_names is None else list(state_names)
        if len(set(self.state_names)) != size or len(self.state_names) != size:
            raise InputError(f"state_names must hold {size} different names, one for each initial value.")
        if front is not None:
            if signals:
                raise InputError("under signals a trajectory has no one front. Leave out front.")
            self.named_front = named_front("front", front, self.state_names)
        for key in self._cast_to_integers():
            warn_of_whole_numbers(key, *self.bounds[key])
        self._check_start_reads_no_signal()
        if outputs is not None:
            ODEWithOutputs.convert(self, outputs)

    def _check_start_reads_no_signal(self) -> None:
        for name, ends in self.signals.items():
            rows = np.tile(self.centre, (2, 1))
            rows[:, self.input_names.index(name)] = ends
            if not np.array_equal(self._initial(rows[0]), self._initial(rows[1])):
                raise InputError(
                    f"initial_state depends on the signal '{name}', but a history starts from its inputs alone. "
                    "Add an input for the value before the start."
                )

    def _cast_to_integers(self) -> list[str]:
        def call(p: Parameters) -> None:
            if callable(self.initial_state):
                self.initial_state(p)
            self.rhs(self.start, self._initial(self.centre), p)

        names = [name for name in self.ranges if name not in self.signals]
        return cast_to_integers(call, self.parameters(self.centre), names)

    @cached_property
    def cells(self) -> ODECells:
        return ODECells(self)

    def _solve_pilot(self, control: Control) -> np.ndarray | None:
        """Solve the pilot with SciPy, which has nothing to compile, or with the compiled solver if SciPy is missing."""
        return super()._solve_pilot(control) if has_library("scipy") else self.cells.solve_pilot(control)


class ODEWithOutputs(Observed, ODEProblem):
    """The problem that `ODEProblem(..., outputs=)` gives. Its `parent` is the same ODE without the derived outputs."""

    parent: ODEProblem
    derived: DerivedOutputs

    @classmethod
    def convert(cls, problem: ODEProblem, outputs: Callable[..., Mapping[str, float]]) -> None:
        """Turn a new ODEProblem into one of this class. A `__new__` that chose the class would hide the signature."""
        parent = copy.copy(problem)
        derived = DerivedOutputs(outputs, parent, parent.system(parent.centre).initial)
        problem.__class__ = cls
        vars(problem).update(parent=parent, derived=derived, derived_names=derived.names)
        problem.state_names = [*parent.state_names, *derived.names]

    def from_solved(
        self, inputs: np.ndarray, times: np.ndarray, states: np.ndarray, signals: np.ndarray | None = None
    ) -> np.ndarray:
        """Append the derived outputs to the states.

        They see the signals of the step that has just ended, or at the start those of the first, as a surrogate does.
        """
        count, length = states.shape[:2]
        rows = np.repeat(np.asarray(inputs, float), length, axis=0)
        if signals is not None:
            before = np.concatenate([signals[:, :1], signals[:, :-1]], axis=1)
            rows = self.with_signals(rows, before.reshape(len(rows), -1))
        derived = self.derived(np.broadcast_to(times, (count, length)).ravel(), states.reshape(len(rows), -1), rows)
        return np.concatenate([states, derived.reshape(count, length, -1)], axis=2)

    def solve_densely(self, inputs: np.ndarray, solver: str, per_step: int = 3) -> list[tuple[np.ndarray, np.ndarray]]:
        pairs = zip(inputs, self.parent.solve_densely(inputs, solver, per_step), strict=True)
        return [(times, self.from_solved(row[None], times, states[None])[0]) for row, (times, states) in pairs]

    def definition(self) -> list[Any]:
        return [self.parent.definition(), self.derived.function]

    def refresh(self) -> None:
        self.parent.refresh()

    def notice_edits(self) -> None:
        self.parent.notice_edits()

    @property
    def cells(self) -> ODECells:  # type: ignore[override]
        return self.parent.cells

    @property
    def is_forced(self) -> bool:  # type: ignore[override]
        """Whether the equation or the derived outputs depend on t."""
        initial, p = self.parent.system(self.centre).initial, self.parameters(self.centre)
        return self.parent.is_forced or reads_time(self.derived.function, initial, p)

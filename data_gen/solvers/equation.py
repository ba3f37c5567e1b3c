"""The description of an equation from which the Rosenbrock solver is generated."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from data_gen.codegen.derivatives import Gradient, gradients
from data_gen.codegen.graph import Graph, Value


class Equation(ABC):
    """The differential-algebraic system of one cell, which is a row of states with a row of constant inputs.

    The solver works on `variables`, which `start` computes from the cell and `states` converts back. The first
    `n_differential` follow y' = slope. Each of the others follows 0 = slope, which must fall as that variable rises. A
    sum over all states, such as a temperature or a mean charge, is best made such an algebraic variable: the Jacobian
    then has one dense row and column, where it would otherwise be dense throughout.
    """

    start: list[Value]
    slopes: list[Value]
    validity: Value  # It is positive for a cell that is a valid state.
    invariants: np.ndarray  # The weights (invariant, differential variable) of the sums that stay constant.
    nonnegative: list[int]  # These variables are clipped at zero, in a cell whose `sign_guard` is not negative.
    sign_guard: Value
    single_guard: Value  # It is negative for a cell whose result in float32 must not be used.
    tolerance_units: list[tuple[int, float]]  # Each differential variable takes one state's atol, times a factor.
    poles: Sequence[Value] = ()  # No step may change the sign of these denominators.
    jumps: Sequence[Value] = ()  # One of these integers changes wherever a slope is discontinuous.
    next_switch: Value | None = None  # The first time after `time` at which a forcing is known to switch.
    max_averaged = sys.maxsize  # The error norm divides its sum of squares by at most this many variables.
    hides_pulses = False  # If true, a step could skip a pulse, so steps must end on each output time.
    calm_span = math.inf  # Within this time, no weakly damped oscillation turns by more than a radian.
    is_mass_action = False  # If true, no variable is ever negative, and a negative pivot always rejects a step.
    is_as_written = False  # If true, the values that depend on the cell alone must round as they do in Python.
    allows_single = False  # If true, the formulas are safe in float32.

    def __init__(self, graph: Graph, n_states: int, n_inputs: int, n_differential: int, n_algebraic: int = 0) -> None:
        self.graph, self.n_states, self.n_inputs, self.n_differential = graph, n_states, n_inputs, n_differential
        cell = graph.leaves("cell", n_states + n_inputs)
        self.cell_states, self.cell_inputs = cell[:n_states], cell[n_states:]
        self.variables = graph.leaves("stage", n_differential + n_algebraic)
        self.time = graph.leaf("time")
        self.validity = self.sign_guard = self.single_guard = graph.value(1)
        self.tolerance_units = [(index, 1.0) for index in range(n_differential)]

    @abstractmethod
    def states(self, variables: list[Value]) -> list[Value]:
        """Convert values of the solver's variables back to the cell's states."""

    def jacobian(self) -> list[Gradient]:
        return gradients(self.graph, self.slopes, self.variables)

    def slopes_near(self, near: list[Value], lagged: list[Value]) -> list[Value] | None:
        """Return cheap approximate slopes at a state close to `variables`, or None if the equation has no such form.

        `lagged` is the last column of the Jacobian, as it was at the start of the step.
        """
        return None

    @cached_property
    def is_forced(self) -> bool:
        """True if the system is not autonomous, which means that a slope depends on the time."""
        return self.time.number in self.graph.needed(self.slopes)

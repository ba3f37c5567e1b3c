"""What the solver needs to know of an equation."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from data_gen.codegen.derivatives import Gradient, gradients
from data_gen.codegen.graph import Graph, Value


class Equation(ABC):
    """How one cell changes. A cell is a row of states, and a row of inputs that stay as they are.

    The solver works on `variables`, which `start` gives from the cell and `states` turns back. The first
    `n_differential` follow y' = slope. Each of the others follows 0 = slope, which must fall as that variable rises.
    A sum over all states, such as a temperature or a mean charge, is best made such a variable: the Jacobian then has
    one full row and column where it would be full throughout.
    """

    start: list[Value]
    slopes: list[Value]
    validity: Value  # above zero, for a cell that can be solved at all
    invariants: np.ndarray  # (total, differential variable): the weights of each sum that never changes
    nonnegative: list[int]  # the variables that stay at or above zero, in a cell whose `sign_guard` is not negative
    sign_guard: Value
    single_guard: Value  # not negative, for a cell whose result in float32 may stand
    # For each differential variable: the state whose atol it takes, and a factor on that atol.
    tolerance_units: list[tuple[int, float]]
    poles: Sequence[Value] = ()  # denominators, whose sign no step may change
    jumps: Sequence[Value] = ()  # whole numbers, which change where a slope jumps
    next_switch: Value | None = None  # the first time after `time` at which a forcing is known to switch
    most_averaged = sys.maxsize  # variables, over which the squares of a step's errors are averaged and not summed
    hides_pulses = False  # whether a step could pass over something that the times of the results resolve
    calm_span = math.inf  # the time in which no lasting oscillation turns by more than a radian
    is_mass_action = False  # no variable is ever negative, and no step may outrun a growing group of them
    is_as_written = False  # whether what depends on the cell alone must round as it does in Python
    allows_single = False  # whether its formulas are fit for float32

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
        """The cell's states, where the variables have reached these values."""

    def jacobian(self) -> list[Gradient]:
        return gradients(self.graph, self.slopes, self.variables)

    def slopes_near(self, near: list[Value], lagged: list[Value]) -> list[Value] | None:
        """The slopes at a state close to `variables`, if they can reuse much of the work for those; or else None.

        `lagged` is the last column of the Jacobian, as it was at the start of the step.
        """
        return None

    @cached_property
    def is_forced(self) -> bool:
        """Whether a slope depends on the time."""
        return self.time.number in self.graph.needed(self.slopes)

"""The model inside an FMU, in a form that does not depend on the version of FMI."""

from dataclasses import dataclass

import numpy as np

from lilan.native.export.fmu.variables import Variable


@dataclass(frozen=True)
class Model:
    """The C code and the variables of a surrogate or a solver.

    `source` defines the three functions that model.h declares. The variables are the time, the parameters, the inputs,
    the real outputs and any flag, in that order. A variable's position is its value reference.
    """

    description: str
    variables: list[Variable]
    source: str
    stack_bytes: int
    times: list[float]  # The default experiment spans these.
    memory_length: int = 0  # The model carries this many numbers from one step to the next.
    fixed_start: float | None = None  # A model with memory that reads the time must start at this one.
    tolerance: float | None = None  # Only a solver has one.
    has_feedthrough: bool = False  # If true, the outputs respond to the inputs before any step.
    has_tunable_parameters: bool = False
    may_end_early: bool = False

    @property
    def usual_step(self) -> float:
        """The median gap between the model's times, or a thousandth of their span if that is more.

        A surrogate with signals always gets the gap, since it was trained on such steps.
        """
        gap, span = float(np.median(np.diff(self.times))), self.times[-1] - self.times[0]
        is_trained_on_steps = self.memory_length and self.tolerance is None
        return float(f"{gap if is_trained_on_steps else max(gap, span / 1000):.12g}")

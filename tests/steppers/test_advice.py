"""A run's verdict on its stepper."""

import numpy as np
import pytest
from helpers import metrics

from lilan.steppers.evaluation.against_solver import Truth, advice


def raced(error, seconds, guarded_error, guarded_seconds):
    """Beside a solver that takes a microsecond."""
    own = {"test/run_error": error, "race/stepper_seconds": seconds, "race/advised_rtol": 1e-3, "race/has_inputs": 0}
    own |= {"race/guarded_error": guarded_error, "race/guarded_seconds": guarded_seconds}
    for name in ("stepper", "guarded"):
        own |= {f"race/{name}_solver_seconds": 1e-6, f"race/{name}_solver_error": 0.01}
    return own


@pytest.mark.parametrize(
    ("figures", "line"),
    [
        ((0.01, 3e-7, 0.01, 4e-7), "Use the stepper: lilan.load(RUN).step(states, dt)"),
        ((1.59, 3e-7, 0.01, 4e-7), "Use the stepper: lilan.load(RUN).step(states, dt, tolerance=0.05)"),
        ((1.59, 3e-7, 0.01, 2e-6), "Use the solver: lilan.Solver(GAS).step(states, dt, rtol=0.001)"),
        ((0.01, 9e-7, 0.01, 1e-6), "Use the solver: lilan.Solver(GAS).step(states, dt, rtol=0.001)"),
    ],
)
def test_a_stepper_is_advised_only_if_it_is_right_and_faster(figures, line):
    assert advice(raced(*figures), "RUN", "GAS", needs_problem=False)[-1] == line


def test_the_worst_time_counts_and_not_the_last():
    true = np.ones((50, 2, 3))
    found = true.copy()
    found[20, 1, 2] = 1.5
    assert Truth(true, np.zeros(3), may_shift=False).error(found) == 0.5


def test_a_run_races_the_solver_at_no_larger_an_error(chain_stepper_run):
    found = metrics(chain_stepper_run)
    assert found["race/stepper_solver_error"] <= found["test/run_error"]
    assert found["race/guarded_solver_error"] <= found["race/guarded_error"]

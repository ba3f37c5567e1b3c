"""The solution of an equation under piecewise constant signals. The solver restarts at each of the times."""

from dataclasses import replace

import numpy as np

from data_gen.base.errors import SolveError, user_code
from data_gen.problems.ode import ODEProblem, ODEWithOutputs
from data_gen.solvers.control import Control
from data_gen.solvers.rosenbrock import LEAST_RTOL
from data_gen.solvers.stiff import LIBRARY_RTOL_SHARE, solve_stiff

# The compiled equation is compared with the user's function at this many points. Each costs a call of that function.
COMPARED_POINTS = 64


def solve_histories(
    problem: ODEProblem,
    inputs: np.ndarray,
    times: np.ndarray,
    signals: np.ndarray,
    states: np.ndarray,
    control: Control | None = None,
    threads: int | None = 1,
    solver: str = "auto",
    hands_over: bool = True,
) -> dict[int, str]:
    """Fill `states` (N, T, n_x) for constant inputs (N, n_in), times (T,) or (N, T) and signals (N, T, n_signals).

    Return the rows that failed, with their reasons. Those rows are NaN from the failure on. With `hands_over`, SciPy
    solves the intervals on which the compiled solver fails.
    """
    if isinstance(problem, ODEWithOutputs):
        solved = np.full((*states.shape[:2], len(problem.parent.state_names)), np.nan)
        failed = solve_histories(problem.parent, inputs, times, signals, solved, control, threads, solver, hands_over)
        states[...] = problem.from_solved(inputs, times, solved, signals)
        return failed
    control = control or problem.compiled_control
    is_compiled = solver in ("auto", "rosenbrock") and problem.cells.compiled(control) is not None
    library = solver if solver in ("lsoda", "bdf") else problem.library_solver
    times = np.broadcast_to(times, states.shape[:2])
    present = problem.initial_cells(problem.with_signals(inputs, signals[:, 0]))[0]
    states[:, 0] = present
    failures: dict[int, str] = {}
    handed_over = np.zeros(len(inputs), bool)
    for k in range(times.shape[1] - 1):
        cells, starts, dt = problem.with_signals(inputs, signals[:, k]), times[:, k], times[:, k + 1] - times[:, k]
        after, is_left = present.copy(), dt > 0
        is_left[list(failures)] = False
        if is_compiled:
            is_left &= _step_compiled(problem, present, cells, starts, dt * is_left, control, after, threads)
            if is_left.any() and not hands_over:
                return dict.fromkeys(np.flatnonzero(is_left).tolist(), "the compiled solver gave up.")
            handed_over |= is_left
        for row in np.flatnonzero(is_left).tolist():
            try:
                after[row] = step_with_scipy(problem, present[row], cells[row], starts[row], dt[row], control, library)
            except SolveError as error:
                where = f"{problem.describe(cells[row])} failed after t = {starts[row]:g}"
                failures[row] = (
                    f"the solve of {problem.name} {where}: {error}. Check the equation, or narrow the ranges."
                )
        after[list(failures)] = np.nan
        states[:, k + 1] = present = after
    if is_compiled and not _is_the_users_equation(problem, inputs, times, signals, states):
        return solve_histories(problem, inputs, times, signals, states, control, threads, library)
    problem.say_handed_over(problem.with_signals(inputs, signals[:, 0]), handed_over)
    return failures


def _step_compiled(
    problem: ODEProblem,
    states: np.ndarray,
    cells: np.ndarray,
    starts: np.ndarray,
    dt: np.ndarray,
    control: Control,
    after: np.ndarray,
    threads: int | None,
) -> np.ndarray:
    """Write the states after one interval to `after`, and return for each row whether the solver failed on it."""
    method = problem.cells.method
    assert method is not None
    if not method.equation.is_forced:
        own = replace(control, stops=np.empty(0))
        return method.solve(states, cells, dt[:, None], own, out=after, threads=threads, is_step=True).flags != 0
    has_failed = np.zeros(len(states), bool)
    for start in np.unique(starts):
        rows = np.flatnonzero(starts == start)
        own = _interval_control(problem, control, start, dt[rows].max())
        solved = method.solve(states[rows], cells[rows], dt[rows, None], own, threads=threads)
        after[rows], has_failed[rows] = solved.states[:, 0], solved.flags != 0
    return has_failed


def _interval_control(problem: ODEProblem, control: Control, start: float, dt: float) -> Control:
    """Return the control for one interval of a forced equation, whose stops count from that interval's start."""
    stops, switches = (times - (start - problem.start) for times in (control.stops, control.switches))
    stops, switches = (times[(times > 1e-9 * dt) & (times < dt)] for times in (stops, switches))
    return replace(control, start=float(start), stops=stops, switches=switches)


def step_with_scipy(
    problem: ODEProblem, state: np.ndarray, cell: np.ndarray, start: float, dt: float, control: Control, method: str
) -> np.ndarray:
    """Return the state after one interval, as SciPy solves it. `cell` holds the inputs and the signals."""
    control = _interval_control(problem, control, start, dt)
    control = replace(control, rtol=max(LIBRARY_RTOL_SHARE * control.rtol, LEAST_RTOL))
    with user_code(problem.describe(cell)), np.errstate(all="ignore"):
        whole = problem.system(cell)
        offset, jacobian = start - whole.start, whole.jacobian
        system = replace(
            whole,
            rhs=lambda elapsed, y: whole.rhs(offset + elapsed, y),
            jacobian=jacobian and (lambda elapsed, y: jacobian(offset + elapsed, y)),
            initial=state / whole.scale,
            start=0.0,
        )
        for atol in (control.atol, *control.looser):
            try:
                return solve_stiff(system, np.array([dt]), method, replace(control, atol=atol), patience=50_000)[0]
            except SolveError as error:
                failure = error
    raise failure


def _is_the_users_equation(
    problem: ODEProblem, inputs: np.ndarray, times: np.ndarray, signals: np.ndarray, states: np.ndarray
) -> bool:
    rng = np.random.default_rng(0)
    rows, columns = (rng.integers(size, size=COMPARED_POINTS) for size in times.shape)
    cells = problem.with_signals(inputs[rows], signals[rows, columns])
    return problem.cells.confirm(times[rows, columns, None], states[rows, columns, None], cells)

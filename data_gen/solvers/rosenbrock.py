"""The Python driver of the generated Rosenbrock solver, which compiles it and runs it on cells in threads."""

import ctypes
import hashlib
import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from data_gen.base.arrays import divide_up
from data_gen.base.processes import check_cancelled, share_out, workers_for
from data_gen.codegen.compiler import VECTOR_LIBRARY, load_library
from data_gen.solvers.control import Control
from data_gen.solvers.equation import Equation
from data_gen.solvers.source import HEADERS, SolverSource

NOT_FINITE, UNSOLVED = 4, 16  # The bits of a cell's flags, as c/job.c defines them.
# On a large equation, these passes of GCC gain next to nothing and take a fifth of the compile time.
GCC_FLAGS = [
    f"-fno-{name}" for name in ("tree-dse", "dse", "schedule-insns2", "rerun-cse-after-loop", "tree-pre", "gcse")
]
LEAST_RTOL = 1e-13  # The floor on rtol. Below it, float64's rounding would dominate the error estimate.
SINGLE_RTOL = 1e-5  # An rtol at least this loose tries float32 first. It is about a hundred times float32's rounding.
THIRD_ORDER_RTOL = 2e-3  # An rtol at least this loose makes RODAS3 faster than RODAS4 for a flow's step.
# The limits on one cell's attempted steps. Float32 gives up early, because a cell that stalls there is solved again in
# float64, whose limit only has to end a solve that would never finish.
SINGLE_TRIES, DOUBLE_TRIES = 500, 100_000
THREAD_WORK = 3_000_000  # The cells times graph nodes, about a millisecond, that repay the start of a thread.
PAUSE_WORK = 100_000_000  # The steps times graph nodes, at most about 0.1 s, after which C returns to allow Ctrl-C.
MAX_RECORDED_VALUES = 1_000_000  # The numbers that `Looks` may record for one cell, which bounds its memory at 8 MB.
# A graph of more nodes takes ten seconds or more to compile, so it gets GCC_FLAGS and a log line.
SLOW_TO_COMPILE = 12_000
_POINTERS = "states inputs times results flags atol stops looks n_looks event_times paused_lanes"
_COUNTS = "pause_tries n_cells n_times time_stride n_stops max_tries max_looks looks_per_step order"
ENTRIES = """
void lilan_solve_job(solver_job *job) {{ solve_cells_{precision}(job); }}
size_t lilan_lanes_bytes(void) {{ return lanes_bytes_{precision}(); }}
"""
_compiling = threading.Lock()


class _Job(ctypes.Structure):
    """The mirror of the struct `solver_job` in c/job.c, which documents each field."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in _POINTERS.split()),
        *((name, ctypes.c_size_t) for name in _COUNTS.split()),
        *((name, ctypes.c_double) for name in ("rtol", "start_time", "max_step", "event_rise", "change_share")),
        *((name, ctypes.c_size_t) for name in ("next_cell", "follows_closely", "is_paused", "tries")),
    )


def _run(library: ctypes.CDLL, job: _Job) -> None:
    """Solve a job, returning to Python at intervals so that a long solve can be interrupted."""
    lanes = np.empty(library.lilan_lanes_bytes(), np.uint8)
    job.paused_lanes = lanes.ctypes.data
    library.lilan_solve_job(ctypes.byref(job))
    while job.is_paused:
        check_cancelled()
        library.lilan_solve_job(ctypes.byref(job))


@dataclass(frozen=True)
class Solved:
    states: np.ndarray  # The shape is (N, T, n_states). A flagged cell's rows are unfinished.
    flags: np.ndarray  # (N,)


@dataclass(frozen=True)
class Event:
    """A terminal event: a solve ends when its last variable has risen by `rise`, and writes that time to `times`."""

    rise: float
    times: np.ndarray


class Looks:
    """A buffer for the dense output at a few times within every step. A cell that overflows it counts as unsolved."""

    def __init__(self, n_cells: int, n_states: int, per_step: int) -> None:
        most = min(per_step * DOUBLE_TRIES, MAX_RECORDED_VALUES // (1 + n_states))
        self.rows = np.empty((n_cells, most, 1 + n_states))  # Only the pages that are written take memory.
        self.counts, self.per_step = np.zeros(n_cells, np.uintp), per_step

    def of(self, cell: int) -> tuple[np.ndarray, np.ndarray]:
        """Return one cell's recorded times since the start, and its states at those times."""
        rows = self.rows[cell, : int(self.counts[cell])]
        return rows[:, 0], rows[:, 1:]


class Rosenbrock:
    """The solver of one equation. Each precision is compiled on first use, which may raise `NativeUnavailable`."""

    def __init__(self, equation: Equation, name: str) -> None:
        self.equation, self.name = equation, name
        self.check_single: Callable[[], bool] | None = None  # Float32 must pass this trial before it is used.
        self.size = len(equation.graph.nodes)
        outputs = [value.number for value in (*equation.start, *equation.slopes)] + [equation.calm_span]
        self._identity = f"{_generator_digest()} {type(equation).__name__} {equation.graph.digest()} {outputs}"
        self._entries: dict[bool, ctypes.CDLL] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_entries": {}}

    @cached_property
    def source(self) -> SolverSource:
        return SolverSource(self.equation)

    def entry(self, is_single: bool) -> ctypes.CDLL:
        """Return the compiled solver in float32 or float64, which is loaded or compiled on the first call."""
        if is_single not in self._entries:
            with _compiling:
                library = load_library(
                    f"{self._identity} {is_single}",
                    lambda: self._text(is_single),
                    gcc_flags=GCC_FLAGS if self.size > SLOW_TO_COMPILE else (),
                )
            library.lilan_solve_job.argtypes, library.lilan_solve_job.restype = [ctypes.c_void_p], None
            library.lilan_lanes_bytes.restype = ctypes.c_size_t
            self._entries[is_single] = library
        return self._entries[is_single]

    def precisions(self, control: Control) -> tuple[bool, ...]:
        """Return the passes to make over the cells, with True for a pass in float32 and False for one in float64."""
        is_loose = control.allows_single and control.rtol >= SINGLE_RTOL
        return (True, False) if is_loose and self.allows_single else (False,)

    @cached_property
    def allows_single(self) -> bool:
        return self.equation.allows_single and (self.check_single is None or self.check_single())

    def solve(
        self,
        states: np.ndarray,
        inputs: np.ndarray,
        elapsed: np.ndarray,
        control: Control,
        *,
        out: np.ndarray | None = None,
        threads: int | None = 1,
        is_step: bool = False,
        looks: Looks | None = None,
        event: Event | None = None,
        precisions: tuple[bool, ...] = (),
    ) -> Solved:
        """Solve the cells to the nondecreasing times `elapsed`, (T,) or (N, T), which count from `control.start`.

        `out` is a contiguous float64 array. If there is only one time, it may share the memory of `states`.
        """
        count, n_times = len(states), elapsed.shape[-1]
        states, inputs, elapsed = map(_contiguous, (states, inputs, elapsed))
        results = np.empty((count, n_times, self.equation.n_states)) if out is None else out
        flags = np.full(count, UNSOLVED, np.uint8)
        atol, stops = np.full(self.equation.n_states, control.atol, float), _contiguous(control.stops)
        precisions = precisions or self.precisions(control)
        order = 3 if is_step and control.rtol >= THIRD_ORDER_RTOL else 4
        pause_tries = 16 + PAUSE_WORK // (self.size + 300 + self.equation.n_differential**3 // 30)

        def solve_chunk(chunk: slice) -> int:
            own_flags = flags[chunk]
            job = _Job(
                states=states[chunk].ctypes.data,
                inputs=inputs[chunk].ctypes.data,
                times=(elapsed if elapsed.ndim == 1 else elapsed[chunk]).ctypes.data,
                results=results[chunk].ctypes.data,
                flags=own_flags.ctypes.data,
                atol=atol.ctypes.data,
                stops=stops.ctypes.data,
                n_cells=len(own_flags),
                n_times=n_times,
                time_stride=0 if elapsed.ndim == 1 else n_times,
                n_stops=len(stops),
                order=order,
                pause_tries=pause_tries,
                rtol=control.rtol,
                start_time=control.start,
                max_step=control.max_step,
                change_share=control.change_share,
            )
            if event:
                job.event_times, job.event_rise = event.times[chunk].ctypes.data, event.rise
            if looks:
                job.looks, job.n_looks = looks.rows[chunk].ctypes.data, looks.counts[chunk].ctypes.data
                job.max_looks, job.looks_per_step = looks.rows.shape[1], looks.per_step
            for is_single in precisions:
                job.max_tries = _max_tries(is_single, is_step, control, elapsed)
                _run(self.entry(is_single), job)
                if not np.count_nonzero(own_flags):
                    break
            return 0

        # A trajectory takes tens of steps or more, and a step of a flow one or two.
        work = count * (self.size + 300) * (2 if is_step else 50)
        workers = workers_for(work, THREAD_WORK, threads)
        # Lanes idle at the end of each chunk, so chunks are as large as load balancing allows.
        chunks = 1 if workers == 1 else 4 * workers
        share_out(solve_chunk, count, max(divide_up(count, chunks), 32), workers)
        return Solved(results, flags)

    def _text(self, is_single: bool) -> str:
        precision = "single" if is_single else "double"
        if self.size > SLOW_TO_COMPILE:
            logging.getLogger("lilan").warning(
                "compiling the %s-precision solver of %s, whose %d equations are written out as C. That takes "
                "from ten seconds to some minutes, and is done once.",
                precision,
                self.name,
                self.equation.n_differential,
            )
        solver = self.source.shared() + self.source.variant(is_single).text
        return HEADERS + VECTOR_LIBRARY.read_text() + solver + ENTRIES.format(precision=precision)


def _contiguous(array: np.ndarray) -> np.ndarray:
    """Return a contiguous, aligned float64 array, as `np.require` does but in a tenth of its time."""
    array = np.ascontiguousarray(array, float)
    return array if array.flags.aligned else array.copy()


def _max_tries(is_single: bool, is_step: bool, control: Control, elapsed: np.ndarray) -> int:
    if is_single:
        return SINGLE_TRIES if is_step else 4 * SINGLE_TRIES
    forced_steps = len(control.stops) + elapsed.shape[-1]
    if np.isfinite(control.max_step):
        forced_steps += int(min(elapsed.max() / control.max_step, 1e7))
    return DOUBLE_TRIES + 3 * forced_steps


@cache
def _generator_digest() -> str:
    """Hash the files from which a solver's source is generated, so that editing one invalidates cached solvers."""
    packages = [Path(__file__).parent.with_name(name) for name in ("codegen", "solvers", "chemistry", "lithium")]
    files = sorted(file for package in packages for file in package.rglob("*") if file.suffix in (".py", ".c"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()

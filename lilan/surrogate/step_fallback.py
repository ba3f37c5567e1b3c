"""The real solver for the cells that a stepper hands over, and a sample of those cells."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from data_gen.compiler import NativeUnavailable
from data_gen.errors import SolveError
from lilan.saved.file import StepMetadata

MOST_KEPT = 20_000
RTOL, ATOL = 1e-6, 1e-14


class StepSolver:
    def __init__(self, metadata: StepMetadata) -> None:
        self.metadata, self.lock = metadata, threading.Lock()
        self.solvers: list[tuple[Any, Callable[[np.ndarray, np.ndarray], np.ndarray]]] = []  # by the problem given
        self.sample, self.seen = np.empty((0, len(metadata.column_names))), 0
        self.rng = np.random.default_rng(0)

    def of(self, problem: Any) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """A mechanism's own file holds all that its solver needs. Others need their problem, unless it is built in."""
        with self.lock:
            solver = next((solver for given, solver in self.solvers if given is problem), None)
            if solver is None:
                solver = self._build(problem)
                self.solvers = [(problem, solver), *self.solvers[:3]]
            return solver

    def solve(self, problem: Any, cells: np.ndarray, dt: np.ndarray, rows: np.ndarray) -> np.ndarray:
        cells = np.where(self.metadata.scaling.column("nonnegative"), cells.clip(0), cells)
        after = self.of(problem)(cells, dt)
        for row in rows[~np.isfinite(after).all(axis=1)][:1]:
            raise SolveError(f"the solver failed on the cell of row {row}, which is left as it was. Check that cell.")
        self._keep(cells)
        return after

    def _build(self, problem: Any) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        from data_gen.chemistry.compiled import CompiledReactor
        from data_gen.steps.systems import step_system
        from lilan.surrogate.fallback import problem_of

        law = self.metadata.scaling.law
        if problem is None and law.gas and law.gas.reactions:
            try:
                advance = partial(CompiledReactor(law.gas).advance, rtol=RTOL, atol=ATOL)
                return lambda cells, dt: advance(cells, dt).clip(0)
            except NativeUnavailable:
                pass
        return step_system(problem_of(self.metadata, problem, "Pass it as problem=."), law.dt).advance

    def _keep(self, cells: np.ndarray) -> None:
        """Reservoir sampling: every cell so far is as likely to be kept as any other."""
        with self.lock:
            room = MOST_KEPT - len(self.sample)
            if room:
                self.sample = np.vstack([self.sample, cells[:room]])
            places = self.rng.integers(self.seen + 1 + np.arange(len(cells)))[room:]
            self.sample[places[places < MOST_KEPT]] = cells[room:][places < MOST_KEPT]
            self.seen += len(cells)

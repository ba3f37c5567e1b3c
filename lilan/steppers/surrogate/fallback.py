"""The real solver for the cells that a stepper hands over, and a sample of those cells."""

import threading
from typing import Any

import numpy as np

from data_gen.solvers.cells import Cells
from data_gen.solvers.control import Control
from lilan.steppers.saved import StepMetadata
from lilan.steppers.scaling import RTOL_RANGE, RTOL_SHARE

MOST_KEPT = 20_000


def cells_of(metadata: StepMetadata, problem: Any, remedy: str) -> Cells:
    """A mechanism's stepper holds all that its solver needs. Others need their problem, unless it is built in."""
    from data_gen.chemistry.cells import GasCells  # these take a moment to import, and a plain step needs none
    from data_gen.problems.cell_problem import CellProblem
    from lilan.steppers.surrogate.problems import stepped_problem

    gas = metadata.scaling.law.gas
    if problem is None and gas and gas.reactions:
        cells = GasCells("the stepper's mechanism", metadata.state_names[2:], gas)
        if not metadata.origin.get("builtin_problem") or cells.can_compile():
            return cells
    found = stepped_problem(metadata, problem, remedy)
    assert isinstance(found, CellProblem)
    return found.cells


class StepSolver:
    def __init__(self, metadata: StepMetadata) -> None:
        self.metadata, self.lock = metadata, threading.Lock()
        self.known: list[tuple[Any, Cells]] = []  # by the problem that was given
        self.sample, self.seen = np.empty((0, len(metadata.column_names))), 0
        self.kept = 0  # rows of the sample that are filled
        self.rng = np.random.default_rng(0)
        self.nonnegative = metadata.scaling.column("nonnegative").astype(bool)

    def prepare(self, problem: Any, tolerance: float) -> tuple[Cells, Control]:
        """All that can be refused is refused here, before any cell is changed."""
        with self.lock:
            cells = next((cells for given, cells in self.known if given is problem), None)
            if cells is None:
                cells = cells_of(self.metadata, problem, "Pass it as problem=.")
                self.known = [(problem, cells), *self.known[:3]]
        rtol = min(max(RTOL_SHARE * tolerance, RTOL_RANGE[0]), RTOL_RANGE[1])
        control = cells.control_for_sizes(rtol, self.metadata.scaling.sizes)
        if cells.compiled(control) is None:
            cells.check_library()
        return cells, control

    def keep(self, cells: np.ndarray) -> None:
        """Reservoir sampling: every cell so far is as likely to be kept as any other."""
        with self.lock:
            if len(self.sample) == 0:
                self.sample = np.empty((MOST_KEPT, cells.shape[1]))
            room = min(len(self.sample) - self.kept, len(cells))
            self.sample[self.kept : self.kept + room] = cells[:room]
            places = self.rng.integers(self.seen + 1 + np.arange(room, len(cells)))
            is_chosen = places < len(self.sample)
            self.sample[places[is_chosen]] = cells[room:][is_chosen]
            self.kept, self.seen = self.kept + room, self.seen + len(cells)

    @property
    def missed(self) -> np.ndarray:
        return np.where(self.nonnegative, self.sample[: self.kept].clip(0), self.sample[: self.kept])

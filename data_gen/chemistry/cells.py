"""The cells of a reacting gas, each of which holds T (K), p (Pa) and the mass fractions."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from data_gen.base.errors import InputError
from data_gen.chemistry.equation import GasEquation
from data_gen.chemistry.extract import extract_gas
from data_gen.chemistry.files import solution
from data_gen.chemistry.gas import Gas
from data_gen.chemistry.reactors import Reactor
from data_gen.codegen.compiler import NativeUnavailable
from data_gen.solvers.cells import Cells
from data_gen.solvers.control import Control
from data_gen.solvers.equation import Equation

REACTORS = ("constant_pressure", "constant_volume")
# The default tolerances of a step. An ignition grows from traces of radicals, so the absolute one, which is a mass
# fraction, must resolve them.
RTOL, ATOL = 1e-3, 1e-14
# This fraction of rtol times a step's largest change is added to the default atol. In a flame, a trace that is tiny
# beside what the step changes need not be resolved.
CHANGE_FRACTION = 1e-3


def is_constant_volume(reactor: str) -> bool:
    if reactor not in REACTORS:
        raise InputError(f"reactor={reactor!r} is unknown. Use 'constant_pressure' or 'constant_volume'.")
    return reactor == "constant_volume"


class GasCells(Cells):
    """The cells of a mechanism, given as a text from `read_mechanism` or as a `Gas` that needs no Cantera.

    The inputs multiply the rates of the `uncertain` reactions.
    """

    library = "Cantera"
    is_gas = True

    def __init__(
        self,
        name: str,
        species: Sequence[str],
        mechanism: str | Gas,
        constant_volume: bool = False,
        uncertain: Sequence[int] = (),
    ) -> None:
        super().__init__(name, ["T", "p", *species], [f"k{index}" for index in uncertain])
        self.mechanism, self.constant_volume, self.uncertain = mechanism, constant_volume, tuple(uncertain)
        self.usual_inputs = dict.fromkeys(self.input_names, 1.0)

    def equation(self) -> Equation:
        try:
            gas = self.mechanism if isinstance(self.mechanism, Gas) else extract_gas(solution(self.mechanism))
        except InputError as refusal:
            raise NativeUnavailable(str(refusal).partition(". ")[0]) from None
        return GasEquation(gas, self.constant_volume, self.uncertain)

    def control(self, rtol: float | None = None, atol: float | np.ndarray | None = None) -> Control:
        rtol = RTOL if rtol is None else rtol
        return Control(rtol, ATOL, change_share=CHANGE_FRACTION) if atol is None else Control(rtol, atol)

    def check_atol(self, atol: np.ndarray, states: np.ndarray | None = None) -> None:
        least = np.min(atol[2:] if atol.size > 2 else atol)
        if least >= 1:
            raise InputError(
                f"atol={least:g} is larger than the states, which are mass fractions. Give one like 1e-12."
            )

    def control_for_sizes(self, rtol: float, sizes: np.ndarray) -> Control:
        return self.control(rtol)

    def check_library(self) -> None:
        if isinstance(self.mechanism, Gas):
            raise InputError(f"{self.obstacle}, so the solver needs the mechanism itself. Pass it as problem=.")

    def reactor(self, rtol: float, atol: float, preconditioned: bool = False) -> Reactor:
        assert isinstance(self.mechanism, str)
        return Reactor(self.mechanism, rtol, atol, preconditioned, self.constant_volume, self.uncertain)

    def by_library(self, states: np.ndarray, inputs: np.ndarray, dt: np.ndarray, control: Control) -> np.ndarray:
        # CVODE's error lies near its tolerance, where that of our method lies well below.
        reactor = self.reactor(max(control.rtol * 1e-3, 1e-10), float(np.min(control.atol)) * 1e-2)
        return reactor.advance(np.hstack([states, inputs]), dt).clip(0)


@lru_cache(maxsize=8)
def gas_cells(name: str, mechanism: str, constant_volume: bool = False, uncertain: tuple[int, ...] = ()) -> GasCells:
    """Return a mechanism's cells from a cache, so that its equation is built only once."""
    return GasCells(name, solution(mechanism).species_names, mechanism, constant_volume, uncertain)

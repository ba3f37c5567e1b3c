"""A gas-phase mechanism: a mixture that reacts at constant pressure or constant volume, with no loss of heat."""

import copy
import itertools
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.arrays import first_true, first_true_cell
from data_gen.base.durations import durations_as_numbers
from data_gen.base.errors import InputError, SolveError, listing
from data_gen.base.fronts import Front
from data_gen.chemistry.cells import GasCells, gas_cells, is_constant_volume
from data_gen.chemistry.delays import BY_HEAT, BY_SLOPE, IGNITION, read_delay
from data_gen.chemistry.files import File, check_size, read_mechanism, solution
from data_gen.chemistry.ignition import (
    FACTOR,
    MAX_UNCERTAIN,
    PROBING,
    Uncertain,
    ignition_delays,
    named_reactions,
    sensitivities,
)
from data_gen.chemistry.mixtures import AIR, Mixture, VariedMixture, read_mixture, stoichiometric_parts, varied_parts
from data_gen.chemistry.units import unit_doubts
from data_gen.problems.base import Draws
from data_gen.problems.cell_problem import CellProblem
from data_gen.problems.inputs import Choice, as_vector
from data_gen.problems.inputs import Range as GivenRange
from data_gen.solvers.control import Control

log = logging.getLogger("lilan")
Range = float | tuple[float, float]
PHI = (0.5, 2.0)  # The default range of the equivalence ratio runs from lean to rich, by a factor of two each way.
ANY: Mixture = {}  # This marks a bare file, which has no mixture of its own.
MIN_REACTED_FRACTION = 0.01  # A gas reacts if an initial species changes by this fraction, well above solver noise.
MIN_TEMPERATURE_RISE = 0.1  # A gas must gain this many kelvin to ignite. It is low, so that dilute gases count.
MAX_CORNER_DIMENSIONS = 4  # Every corner of up to this many conditions is tried, and a sample of 16 beyond that.
COMPILED = Control(rtol=2e-4, atol=1e-17)  # These tolerances give states good to about 1e-4, and delays to 1e-5.


class Mechanism(CellProblem):
    """The ignition of a gas. It needs Cantera.

    The inputs are T, p, then phi or the mixture's ranges, and then any uncertain rates' multipliers. The states are T
    and then the mass fractions, in the mechanism's order.

    Parameters
    ----------
    file : path
        Cantera's YAML, by its path or by a name that Cantera ships, or a Chemkin file.
    fuel, oxidizer : str or dict
        A species, or mole ratios such as "CH4:9,H2:1". The default oxidizer is air.
    mixture : str or dict, optional
        The whole gas, in place of both and of `phi`. An amount may be a range, which is then an input such as X_H2.
        Amounts are mole ratios, or mole fractions if one is the "balance", as in
        {"H2": (0.01, 0.04), "O2": 0.02, "AR": "balance"}.
    T, p, phi : float or (float, float)
        The initial temperature (K), pressure (Pa) and equivalence ratio.
    reactor : "constant_pressure" or "constant_volume"
        The quantity that is held constant while the gas reacts, without losing heat.
    uncertain : int or dict, optional
        Factors by Cantera's index or by equation, as {37: 2, "CH3 + O2 <=> CH3O + O": 3}. A count takes the reactions
        that the delay is most sensitive to, each by a factor of two. Each multiplier is an input, such as k37.
    end : float
        The last time (s).
    times : array (T,), optional
        By default 0, and then 199 logarithmic ones.
    phase : str, optional
        By default the file's first ideal gas.
    thermo, transport : path, optional
        A Chemkin mechanism's other files.
    name : str, optional
        The name that is used in files and messages.
    delay : str, optional
        What `front_time` times: "steepest T", "steepest p", "steepest OH", "peak OH" or "half OH" of any species' mass
        fraction, or a rise of T such as "400 K". That is the default, unless the gas never gains it.

    Attributes
    ----------
    uncertain_reactions : dict
        The equation of each multiplier.
    """

    solvers = ("auto", "rosenbrock", "cvode")
    library_solver = "cvode"
    is_fixed = True
    remedy = "Check the mechanism at these conditions, or narrow them, or use data.solver=cvode."

    def __init__(
        self,
        file: File,
        fuel: Mixture | None = None,
        oxidizer: Mixture = AIR,
        *,
        mixture: VariedMixture | None = None,
        T: Range = (1000, 1500),
        p: Range = (0.9 * 101325, 1.1 * 101325),
        phi: Range = PHI,
        reactor: str = "constant_pressure",
        uncertain: Uncertain | None = None,
        end: float = 0.1,
        times: ArrayLike | None = None,
        phase: str | None = None,
        thermo: File | None = None,
        transport: File | None = None,
        name: str | None = None,
        delay: str | float | None = None,
    ) -> None:
        self.text = read_mechanism(file, phase, thermo, transport)
        gas = solution(self.text)
        units = {"time": "s", "T": "K", "p": "Pa"}
        super().__init__(name or Path(file).stem, {}, _default_times(end) if times is None else times, units)
        if self.times[0] < 0:
            raise InputError(f"times start at {self.times[0]:g}, before the mixture is made at 0. Leave those out.")
        self.state_names, self.weights = ["T", *gas.species_names], gas.molecular_weights
        self.constant_volume = is_constant_volume(reactor)
        self.bounds = {"T": _range("T", T), "p": _range("p", p)}
        if mixture is None and fuel is None:
            raise InputError("a Mechanism needs a fuel, such as fuel='CH4', or a whole mixture=. Give one.")
        if mixture is None:
            assert fuel is not None
            self.fuel = read_mixture("fuel", fuel, gas.species_names)
            self.oxidizer = read_mixture("oxidizer", oxidizer, gas.species_names)
            self.parts = stoichiometric_parts(gas, self.fuel, self.oxidizer)
            self.bounds["phi"] = _range("phi", phi)
        elif fuel is not None or oxidizer != AIR or phi is not PHI:
            raise InputError("mixture= is the whole gas. Leave out the fuel, the oxidizer and phi.")
        elif mixture is ANY:
            self.parts = np.empty((0, gas.n_species))
        else:
            self.parts, amounts, are_fractions = varied_parts(gas, mixture)
            self.bounds |= amounts
            if are_fractions:
                self.units |= dict.fromkeys(amounts, "mol/mol")
        self._define_delay(delay)
        self.input_names = list(self.bounds)
        self.tolerances = {"rtol": 1e-8, "atol": 1e-18}
        self.uncertain: tuple[int, ...] = ()
        self.uncertain_reactions: dict[str, str] = {}
        if uncertain is not None:
            self._make_uncertain(uncertain)

    def within(
        self,
        end: float | None = None,
        reactor: str | None = None,
        uncertain: Uncertain | None = None,
        delay: str | float | None = None,
        **ranges: Range | None,
    ) -> Self:
        """Return a copy with the same mixture over other conditions. An argument that is None keeps its value."""
        other = copy.copy(self)
        other.bounds = self.bounds | {key: _range(key, given) for key, given in ranges.items() if given is not None}
        other.times = self.times if end is None else _default_times(end)
        other.constant_volume = self.constant_volume if reactor is None else is_constant_volume(reactor)
        other._define_delay(self.delay if delay is None else delay)
        if uncertain is not None:
            other._make_uncertain(uncertain)
        return other

    def _define_delay(self, delay: str | float | None) -> None:
        self.delay = delay
        self.named_front = None if delay is None else read_delay(delay, solution(self.text), self.constant_volume)
        vars(self).pop("front", None)

    @cached_property
    def front(self) -> Front:  # type: ignore[override]
        """The definition of ignition: the user's, a gain of 400 K, or the steepest rise of T if the gas gains less."""
        if self.named_front:
            return self.named_front
        has_ignited, reactor = False, self.cells.reactor(rtol=1e-5, atol=1e-16)
        for conditions in self._corner_conditions()[::-1]:  # The hottest corner comes first.
            with suppress(SolveError):
                cell = self.unburnt(np.append(conditions, np.ones(len(self.uncertain))))
                times, states = reactor.own_steps(cell, self.times[-1])
                gain = states[:, 0].max() - cell[0]
                if gain > IGNITION:
                    return BY_HEAT
                has_ignited |= gain > MIN_TEMPERATURE_RISE and BY_SLOPE.time(times, states) < np.inf
        return BY_SLOPE if has_ignited else BY_HEAT

    def _corner_conditions(self) -> np.ndarray:
        """Return the corners of the ranges of T, p and the mixture as rows: all of them, or a sample of many."""
        limits = list(self.bounds.values())[: len(self.parts) + 1]
        if len(limits) <= MAX_CORNER_DIMENSIONS:
            return np.unique(list(itertools.product(*limits)), axis=0)
        low, high = np.transpose(limits)
        is_high = np.random.default_rng(0).random((2**MAX_CORNER_DIMENSIONS, len(limits))) < 0.5
        return np.unique(np.where(is_high, high, low), axis=0)

    def _make_uncertain(self, uncertain: Uncertain) -> None:
        equations = solution(self.text).reaction_equations()
        self.bounds = {name: limits for name, limits in self.bounds.items() if name not in self.uncertain_reactions}
        is_count = isinstance(uncertain, int | np.integer) and not isinstance(uncertain, bool)
        factors = {} if is_count else named_reactions(uncertain, equations)
        count = int(uncertain) if is_count else len(factors)  # type: ignore[arg-type]
        if not 0 <= count <= min(MAX_UNCERTAIN, len(equations)):
            raise InputError(
                f"{count} uncertain rates are impossible. Give up to {min(MAX_UNCERTAIN, len(equations))}."
            )
        if is_count and count:
            factors = dict.fromkeys(self._most_sensitive(count, equations), FACTOR)
        self.uncertain = tuple(factors)
        self.uncertain_reactions = {f"k{index}": equations[index] for index in factors}
        self.bounds |= {f"k{index}": (1 / factor, factor) for index, factor in factors.items()}
        self.input_names = list(self.bounds)

    def _most_sensitive(self, count: int, equations: list[str]) -> list[int]:
        """Log and return the reactions to which the delay is most sensitive at the corners of the conditions."""
        probe = self.within(end=100 * self.times[-1])
        probe.uncertain = tuple(range(len(equations)))
        delays = partial(probe.front_times, self.front, control=PROBING)
        found = sensitivities(delays, self._corner_conditions(), len(equations))
        chosen = np.argsort(-found, kind="stable")[:count].tolist()
        lines = [f"  k{index:<5}{found[index]:6.3f}  {equations[index]}" for index in chosen]
        log.info(
            "The %d rates that the delay is most sensitive to (d log delay / d log k):\n%s", count, "\n".join(lines)
        )
        return chosen

    @property
    def logarithmic(self) -> np.ndarray:
        return super().logarithmic | np.isin(self.input_names, list(self.uncertain_reactions))

    def sample(self, sampling: Draws, split: str) -> np.ndarray:
        """Draw the inputs of a split. A rate's multiplier is uniform in its logarithm, however narrow its range."""
        is_multiplier = np.isin(self.input_names, list(self.uncertain_reactions))
        inputs = sampling.box(split, *np.log(self.corners, out=self.corners, where=is_multiplier))
        inputs[:, is_multiplier] = np.exp(inputs[:, is_multiplier])
        return inputs.clip(*self.corners)

    def delays(self, inputs: np.ndarray, control: Control | None = None, threads: int | None = None) -> np.ndarray:
        """Compute the ignition delays with the solver.

        Parameters
        ----------
        inputs : array (N, n_in)
            The inputs, in the order of `input_names`.
        control : optional
            The solver's own settings, for a rise of T. By default those of the training data.
        threads : int, optional
            The number of threads that solve at once.

        Returns
        -------
        array (N,)
            The delays in s. One that is after the last of `times` is infinite.
        """
        return self.front_times(self.front, inputs, threads, control)

    def front_times(
        self, front: Front, inputs: np.ndarray, threads: int | None = None, control: Control | None = None
    ) -> np.ndarray:
        if not front.rise:  # Only the whole trajectory shows where it is steepest or highest.
            return super().front_times(front, inputs, threads)
        first, control = np.hstack(self.initial_cells(inputs)), control or self.compiled_control
        return ignition_delays(self.cells, first, front.rise, self.times[-1], control, threads)

    @property
    def start(self) -> float:
        return 0.0

    @property
    def cells(self) -> GasCells:
        return gas_cells(self.name, self.text, self.constant_volume, self.uncertain)

    @property
    def compiled_control(self) -> Control:
        return COMPILED

    def initial_cells(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.parts) + 1  # the number of conditions: T, p, and phi or the varying fractions
        moles = self.parts[-1] + inputs[:, 2:count] @ self.parts[:-1]  # oxidizer + phi fuel, or the whole mixture
        masses = moles * self.weights
        return np.hstack([inputs[:, :2], masses / masses.sum(axis=1, keepdims=True)]), inputs[:, count:]

    def check_inputs(self, inputs: np.ndarray) -> None:
        """Refuse impossible temperatures, pressures and mixtures, and warn of those that seem to be in other units."""
        is_impossible = np.hstack([inputs[:, :2] <= 0, inputs[:, 2:] < 0])
        if cell := first_true_cell(is_impossible):
            row, column = cell
            raise InputError(
                f"{self.input_names[column]} is {inputs[row, column]:g} in row {row}. Give a positive number."
            )
        cells = self.initial_cells(inputs)[0]
        if (overfull := first_true(cells[:, 2:].min(axis=1) < -1e-12)) is not None:
            raise InputError(f"the mole fractions of row {overfull} sum to more than 1. Give fractions, not percent.")
        if doubts := unit_doubts(cells, self.bounds["p"]):
            warnings.warn(f"some inputs seem to be in other units: {listing(doubts)}.", stacklevel=5)

    def idle_reason(self, first: np.ndarray, last: np.ndarray) -> str | None:
        """Return a warning if no trajectory reacts between the mass fractions `first` and `last`, or else None."""
        if np.nanmax(np.abs(last - first) / np.where(first > 0, first, np.inf)) > MIN_REACTED_FRACTION:
            return None
        low, high = self.bounds["p"]
        return (
            f"nothing reacts by t = {self.times[-1]:g} s, so small errors will mean little. Check T, which is in K, "
            f"and p, which is from {low:g} to {high:g} Pa (an atmosphere is 101325), or raise the end."
        )

    def unburnt(self, inputs: np.ndarray) -> np.ndarray:
        """Return T, p, the mass fractions and any multipliers at the start of one trajectory."""
        return np.hstack(self.initial_cells(inputs[None]))[0]

    def observed(self, states: np.ndarray) -> np.ndarray:
        states[..., 1] = states[..., 0]  # T takes the place of p.
        return np.where(states[..., 1:] > self.tolerances["atol"], states[..., 1:], 0)  # Less than atol is noise.

    def solve_by_library(
        self, row: np.ndarray, times: np.ndarray, solver: str, control: Control | None = None
    ) -> np.ndarray:
        rtol, atol = self.tolerances["rtol"], self.tolerances["atol"]
        if control:
            rtol, atol = max(control.rtol * 1e-3, 1e-10), float(np.min(control.atol))
        with self._naming(row):
            return self.observed(self.cells.reactor(rtol, atol).at_times(self.unburnt(row), times))

    def step_times(self, inputs: np.ndarray, solver: str) -> np.ndarray:
        with self._naming(inputs):
            return self.cells.reactor(rtol=1e-6, atol=1e-16).own_steps(self.unburnt(inputs), self.times[-1])[0]

    def solve_again(self, inputs: np.ndarray, times: np.ndarray, solver: str) -> tuple[np.ndarray, str]:
        """Solve one trajectory with CVODE. To check CVODE itself, use Cantera's mole reactor and iterative solver."""
        if self.resolve_solver(solver) == "rosenbrock":
            return self.solve_by_library(inputs, times, "cvode"), f"CVODE at rtol {self.tolerances['rtol']:.0e}"
        cell, preconditioned = self.unburnt(inputs), solution(self.text).thermo_model == "ideal-gas"
        try:
            states = self.cells.reactor(rtol=1e-10, atol=1e-20, preconditioned=preconditioned).at_times(cell, times)
        except (SolveError, NotImplementedError):  # Some kinds of reaction lack the derivatives for preconditioning.
            preconditioned = False
            states = self.cells.reactor(rtol=1e-10, atol=1e-20).at_times(cell, times)
        method = "preconditioned CVODE" if preconditioned else "CVODE"
        return self.observed(states), f"{method} at rtol 1e-10"

    def differences(self, found: np.ndarray, truth: np.ndarray, floors: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the relative differences of two solutions, with zero for a species that stays within solver noise."""
        return np.where(truth.max(axis=0) > 1e-12, super().differences(found, truth, floors), 0)

    def definition(self) -> list[Any]:
        return [self.text, self.parts, self.constant_volume, self.uncertain]

    @contextmanager
    def _naming(self, inputs: np.ndarray) -> Iterator[None]:
        try:
            yield
        except SolveError as error:
            raise SolveError(
                f"the solve of {self.name} {self.describe(inputs)} failed: {error}. Narrow the conditions."
            ) from None


class AnyMixture(Mechanism):
    """A mechanism's bare file, for the solver. Its inputs are whole cells, and so are its states."""

    def __init__(self, file: File) -> None:
        check_size(file)
        super().__init__(file, mixture=ANY)
        self.state_names, self.input_names = self.cells.state_names, self.cells.state_names
        self.bounds = {}

    def initial_cells(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return inputs, inputs[:, :0]

    def check_inputs(self, inputs: np.ndarray) -> None:
        if doubts := unit_doubts(inputs):
            warnings.warn(f"some inputs seem to be in other units: {listing(doubts)}.", stacklevel=5)

    def observed(self, states: np.ndarray) -> np.ndarray:
        return states


def _default_times(end: float) -> np.ndarray:
    last, _ = _range("end", durations_as_numbers(end, "end"))
    return np.append(0, np.geomspace(1e-7 * last, last, 199))


def _range(name: str, given: Range) -> tuple[float, float]:
    if isinstance(given, Choice | GivenRange):
        raise InputError(f"{name} is a {type(given).__name__}, and a Mechanism takes a number or a pair (low, high).")
    limits = as_vector(given, name)
    most = 1 if name == "end" else 2
    if not 1 <= len(limits) <= most or not 0 < limits[0] <= limits[-1]:
        wanted = "a positive number" if name == "end" else "a positive number, or (low, high) with 0 < low <= high"
        raise InputError(f"{name}={given} is impossible. Give {wanted}.")
    return float(limits[0]), float(limits[-1])

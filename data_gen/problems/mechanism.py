"""A gas-phase mechanism: a fuel and an oxidizer that react at constant pressure, with no loss of heat."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from data_gen.chemistry.files import File, cantera, read_mechanism, reason, solution
from data_gen.chemistry.reactors import Reactor
from data_gen.errors import InputError, SolveError, listing
from data_gen.problems.base import Problem, as_vector

Range = float | tuple[float, float]
Mixture = str | Mapping[str, float]
AIR = "O2:1,N2:3.76"


class Mechanism(Problem):
    """Ignition from the inputs T (K), p (Pa) and phi, each a (low, high) range or one number, up to the time `end` (s).

    The states are T and then the mass fractions, in the mechanism's order. `file` is Cantera's YAML, or a Chemkin
    file, which may have `thermo` and `transport` files beside it. `fuel` and `oxidizer` are a species, or mole ratios
    such as "CH4:9,H2:1". The default `phase` is the file's first ideal gas. The default `times` are 0 and then 199
    logarithmic ones.
    """

    solvers = ("cvode",)
    is_fixed = True
    remedy = "Check the mechanism at these conditions, or narrow them."

    def __init__(
        self,
        file: File,
        fuel: Mixture,
        oxidizer: Mixture = AIR,
        *,
        T: Range = (1000, 1500),
        p: Range = (0.9 * 101325, 1.1 * 101325),
        phi: Range = (0.5, 2),
        end: float = 0.1,
        times: ArrayLike | None = None,
        phase: str | None = None,
        thermo: File | None = None,
        transport: File | None = None,
        name: str | None = None,
    ) -> None:
        self.text = read_mechanism(file, phase, thermo, transport)
        species = solution(self.text).species_names
        units = {"time": "s", "T": "K", "p": "Pa"}
        super().__init__(name or Path(file).stem, {}, _default_times(end) if times is None else times, units)
        if self.times[0] < 0:
            raise InputError(f"times start at {self.times[0]:g}, before the mixture is made at 0. Leave those out.")
        if clash := {"T", "p"} & set(species):
            raise InputError(f"a species is called {listing(clash)}, as is a column of the state. Rename it in {file}.")
        self.state_names, self.input_names = ["T", *species], ["T", "p", "phi"]
        self.bounds = {"T": _range("T", T), "p": _range("p", p), "phi": _range("phi", phi)}
        self.fuel, self.oxidizer = _mixture("fuel", fuel, species), _mixture("oxidizer", oxidizer, species)
        self.tolerances = {"rtol": 1e-8, "atol": 1e-18}
        self.unburnt(self.centre)

    def within(self, end: float | None = None, **ranges: Range | None) -> Self:
        """The same mixture over other conditions. None keeps one as it is."""
        other = copy.copy(self)
        other.bounds = self.bounds | {key: _range(key, given) for key, given in ranges.items() if given is not None}
        other.times = self.times if end is None else _default_times(end)
        return other

    @property
    def start(self) -> float:
        return 0.0

    def unburnt(self, inputs: np.ndarray) -> np.ndarray:
        """T, p and the mass fractions."""
        temperature, pressure, phi = inputs.tolist()
        gas = solution(self.text)
        try:
            gas.TP = temperature, pressure
            gas.set_equivalence_ratio(phi, self.fuel, self.oxidizer)
        except cantera().CanteraError as error:
            raise InputError(
                f"there is no mixture {self.describe(inputs)} ({reason(error)}). Check the fuel and the oxidizer."
            ) from None
        return np.concatenate([(temperature, pressure), gas.Y])

    def solve(self, inputs: np.ndarray, times: np.ndarray, solver: str | None = None) -> np.ndarray:
        reactor = Reactor(self.text, self.tolerances["rtol"], self.tolerances["atol"])
        states = np.empty((len(inputs), len(times), len(self.state_names)))
        for index, row in enumerate(inputs):
            with self._naming(row):
                states[index] = np.delete(reactor.at_times(self.unburnt(row), times), 1, axis=1)
        return np.where(states > self.tolerances["atol"], states, 0)  # less is the solver's noise

    def step_times(self, inputs: np.ndarray, solver: str) -> np.ndarray:
        with self._naming(inputs):
            return Reactor(self.text, 1e-6, 1e-16).own_steps(self.unburnt(inputs), self.times[-1])[0]

    def solve_again(self, inputs: np.ndarray, times: np.ndarray, solver: str) -> tuple[np.ndarray, str]:
        """Cantera's reactor that counts moles has other equations, and its solver iterates and has no dense matrix."""
        preconditioned = solution(self.text).thermo_model == "ideal-gas"
        try:
            states = Reactor(self.text, 1e-10, 1e-20, preconditioned).at_times(self.unburnt(inputs), times)
        except (SolveError, NotImplementedError):  # not every kind of reaction has the derivatives for it
            preconditioned, states = False, Reactor(self.text, 1e-10, 1e-20).at_times(self.unburnt(inputs), times)
        return np.delete(states, 1, axis=1).clip(0), f"{'preconditioned ' * preconditioned}CVODE at rtol 1e-10"

    def disagreement(self, found: np.ndarray, truth: np.ndarray) -> float:
        """A species that never rises above the solver's noise does not count."""
        seen = truth.max(axis=0) > 1e-12
        return super().disagreement(found[:, seen], truth[:, seen])

    def definition(self) -> list[Any]:
        return [self.text, self.fuel, self.oxidizer]

    @contextmanager
    def _naming(self, inputs: np.ndarray) -> Iterator[None]:
        try:
            yield
        except SolveError as error:
            raise SolveError(
                f"the solve of {self.name} {self.describe(inputs)} failed: {error}. Narrow the conditions."
            ) from None


def _default_times(end: float) -> np.ndarray:
    (last,) = set(_range("end", end))
    return np.append(0, np.geomspace(1e-7 * last, last, 199))


def _range(name: str, given: Range) -> tuple[float, float]:
    limits = as_vector(given, name)
    if not 1 <= len(limits) <= 2 - (name == "end") or not 0 < limits[0] <= limits[-1]:
        wanted = "a positive number" if name == "end" else "a positive number, or (low, high) with 0 < low <= high"
        raise InputError(f"{name}={given} is impossible. Give {wanted}.")
    return float(limits[0]), float(limits[-1])


def _mixture(role: str, given: Mixture, species: list[str]) -> dict[str, float]:
    """Mole ratios by species. As in Cantera, a name may differ in case if that leaves no doubt."""
    try:
        if isinstance(given, str):
            text = given.replace(": ", ":")
            entries = [text] if text in species else text.replace(",", " ").split()
            given = {name: float(share or 1) for name, _, share in (entry.partition(":") for entry in entries)}
        shares = {str(name): float(share) for name, share in given.items()}
        if not all(0 <= share < np.inf for share in shares.values()) or not any(shares.values()):
            raise ValueError
    except (ValueError, TypeError, AttributeError):
        raise InputError(f"cannot read the {role} {given!r}. Give a species, or mole ratios such as {AIR!r}.") from None
    mixture = {}
    for name, share in shares.items():
        alike = [name] if name in species else [other for other in species if other.casefold() == name.casefold()]
        if len(alike) != 1:
            raise InputError(f"the {role} '{name}' is no species of the mechanism. Choose from {listing(species, 16)}.")
        mixture[alike[0]] = share
    return mixture

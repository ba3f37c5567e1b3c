"""Premixed laminar flames as a flow code solves them: each step diffuses, and then every cell reacts.

Cells of equal mass move with the gas, so only diffusion and chemistry remain, and a window of cells follows the flame.
The diffusion number D dt / dx^2 is fixed, and each flame's dt is steered until its preheat zone is PREHEAT_CELLS thick.
Neither the flame's speed nor its size need be known for that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgtsv

from data_gen.chemistry.files import cantera

CELLS, FRONT = 56, 30  # of the window, and where the flame is kept in it. Fresh gas is on the left
PREHEAT_CELLS = 3.5
DIFFUSION_NUMBER = 0.4  # of heat in the fresh gas
SETTLING_STEPS, STEERED_EVERY = 320, 10
TRIED_STEPS, STEPS_AT_EACH = 8, 5  # values of dt at which a settled flame goes on, to show a flow's own cells
MAX_DIFFUSION_NUMBER = 8.0
TAIL = 12  # cells of burnt gas that age behind the window, each twice as long as the one before
LEWIS_TEMPERATURE = 1500.0
TABLE = np.arange(100.0, 6000.0, 10.0)  # temperatures of each species' enthalpy
React = Callable[[np.ndarray, np.ndarray], np.ndarray]  # cells and their dt -> the cells afterwards, or NaN


@dataclass(frozen=True)
class Flame:
    profile: np.ndarray  # cells from the fresh gas to the burnt
    split_cells: np.ndarray  # as the chemistry of a flow code gets them: just after diffusion


class Flames:
    """Many at once: `cells` is (flame, cell, column).

    Those with `unity_lewis` diffuse every species as they do heat.
    """

    def __init__(self, gas: Any, unburnt: np.ndarray, unity_lewis: np.ndarray, react: React) -> None:
        self.unburnt, self.react = unburnt, react
        self.enthalpies = np.array([[one.thermo.h(T) for one in gas.species()] for T in TABLE]) / gas.molecular_weights
        burnt, lewis = np.transpose([_burnt_and_lewis(gas, cell) for cell in unburnt], (1, 0, 2))
        self.lewis = np.where(unity_lewis[:, None], 1, lewis[:, 2:])[:, None]
        self.rise = burnt[:, 0] - unburnt[:, 0]
        progress = 0.5 + 0.5 * np.tanh((np.arange(CELLS) - FRONT) / 3)
        self.cells = unburnt[:, None] + progress[:, None] * (burnt - unburnt)[:, None]
        self.dt = np.full(len(unburnt), 1e-6)

    def solve(self, dt_range: tuple[float, float]) -> list[Flame | None]:
        """None stands for a mixture that does not burn."""
        for _ in range(SETTLING_STEPS // STEERED_EVERY):
            before = self._burnt_cells()
            for _ in range(STEERED_EVERY):
                self._step(self.dt)
            speed = (self._burnt_cells() - before) / STEERED_EVERY  # in cells a step, which goes with the root of dt
            wanted = DIFFUSION_NUMBER / PREHEAT_CELLS
            self.dt = np.minimum(self.dt * (wanted / speed.clip(wanted / 2, 2 * wanted)) ** 0.8, 0.1)
            self._follow_front()
        burns = (speed > wanted / 4) & (self.cells[:, -1, 0] - self.unburnt[:, 0] > self.rise / 2)
        profiles = np.concatenate([self.unburnt[:, None], self.cells, self._tail()], axis=1)
        split = []
        for dt in np.geomspace(*dt_range, TRIED_STEPS):
            for _ in range(STEPS_AT_EACH):
                split.append(self._step(np.minimum(dt, self.dt * MAX_DIFFUSION_NUMBER / DIFFUSION_NUMBER)))
                self._follow_front()
        flames = map(Flame, profiles, np.concatenate(split, axis=1))
        return [flame if is_alight else None for flame, is_alight in zip(flames, burns, strict=True)]

    def _step(self, dt: np.ndarray) -> np.ndarray:
        """Returns the cells between the two halves of the step."""
        diffused = self._diffused(DIFFUSION_NUMBER * dt / self.dt)
        self.cells = self._reacted(diffused, dt)
        return diffused

    def _reacted(self, cells: np.ndarray, dt: np.ndarray) -> np.ndarray:
        rows = cells.reshape(-1, cells.shape[2])
        after = self.react(rows, np.repeat(dt, cells.shape[1]))
        return np.where(np.isfinite(after), after, rows).reshape(cells.shape)

    def _diffused(self, number: np.ndarray) -> np.ndarray:
        """By implicit Euler. In mass coordinates, the conductance rho^2 D falls about as T^-0.3."""
        T, Y = self.cells[..., :1], self.cells[..., 2:]
        faces = number[:, None, None] * (_at_faces(T) / self.unburnt[:, None, :1]) ** -0.3
        spread = _implicit(faces / self.lewis, Y)
        drop = spread[:, :-1] - spread[:, 1:]
        flux = faces / self.lewis * drop
        flux -= flux.sum(axis=2, keepdims=True) * _at_faces(spread)  # so that no net mass flows
        fractions = (Y + _gain(flux)).clip(0)
        fractions /= fractions.sum(axis=2, keepdims=True)

        # Enthalpy diffuses as heat does, and species that diffuse faster than that carry theirs along.
        species_h, capacity = self._species_enthalpies(T)
        carried = np.sum(_at_faces(species_h) * (flux - faces * drop), axis=2, keepdims=True)
        enthalpy = _implicit(faces, np.sum(species_h * Y, axis=2, keepdims=True) + _gain(carried))
        missing = enthalpy - np.sum(species_h * fractions, axis=2, keepdims=True)
        warmed = T + missing / np.sum(capacity * fractions, axis=2, keepdims=True)
        return np.concatenate([warmed.clip(TABLE[0], TABLE[-1]), self.cells[..., 1:2], fractions], axis=2)

    def _species_enthalpies(self, T: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a kilogram of each, with their heat capacities."""
        below = np.searchsorted(TABLE, T[..., 0]).clip(1, len(TABLE) - 1) - 1
        capacity = (self.enthalpies[below + 1] - self.enthalpies[below]) / (TABLE[1] - TABLE[0])
        return self.enthalpies[below] + capacity * (T - TABLE[below, None]), capacity

    def _burnt_cells(self) -> np.ndarray:
        """Counted by their temperature, between a third and two thirds of its rise."""
        warmed = (self.cells[..., 0] - self.unburnt[:, :1]) / np.maximum(self.rise, 1)[:, None]
        return (3 * warmed - 1).clip(0, 1).sum(axis=1)

    def _follow_front(self) -> None:
        shifts = (self._burnt_cells() - (CELLS - FRONT)).astype(int).clip(0, FRONT)
        for cells, fresh, shift in zip(self.cells, self.unburnt, shifts, strict=True):
            cells[:] = np.vstack([np.tile(fresh, (shift, 1)), cells[: CELLS - shift]])

    def _tail(self) -> np.ndarray:
        cells = [self.cells[:, -1:]]
        for doublings in range(TAIL):
            cells.append(self._reacted(cells[-1], 8 * 2**doublings * self.dt))
        return np.concatenate(cells[1:], axis=1)


def _burnt_and_lewis(gas: Any, unburnt: np.ndarray) -> np.ndarray:
    """Two rows of a cell's width: the gas in equilibrium, and each species' Lewis number in it."""
    gas.TPY = unburnt[0], unburnt[1], unburnt[2:]
    try:
        gas.equilibrate("HP")
    except cantera().CanteraError:
        return np.array([unburnt, np.ones(len(unburnt))])  # which will not burn
    burnt = [gas.T, unburnt[1], *gas.Y]
    gas.TP = LEWIS_TEMPERATURE, unburnt[1]
    lewis = gas.thermal_conductivity / (gas.density * gas.cp_mass * gas.mix_diff_coeffs)
    return np.array([burnt, [1, 1, *lewis]])


def _at_faces(values: np.ndarray) -> np.ndarray:
    return (values[:, 1:] + values[:, :-1]) / 2


def _gain(flux: np.ndarray) -> np.ndarray:
    """Of each cell, from the fluxes to the right through its faces. Nothing passes the window's ends."""
    return -np.diff(flux, axis=1, prepend=0, append=0)


def _implicit(faces: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Solves x - (the gain by diffusion of x) = values, for every flame and column as one tridiagonal system."""
    right = np.pad(np.broadcast_to(faces, values[:, 1:].shape), [(0, 0), (0, 1), (0, 0)]).swapaxes(1, 2).ravel()
    diagonal = 1 + right + np.roll(right, 1)
    solved = dgtsv(-right[:-1], diagonal, -right[:-1], values.swapaxes(1, 2).ravel())[3]
    return solved.reshape(values.swapaxes(1, 2).shape).swapaxes(1, 2)

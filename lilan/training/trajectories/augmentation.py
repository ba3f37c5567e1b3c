"""Augment a batch of fields by random shifts, reflections and changes of sign."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lilan.training.trajectories.design import SymmetryUse


@dataclass(frozen=True)
class Augmentation:
    """One symmetry for each row: point j takes its value from point shift + j, or shift - j if it is mirrored."""

    points: int
    shifts: np.ndarray
    mirrored: np.ndarray
    signs: np.ndarray

    @classmethod
    def drawn(cls, uses: SymmetryUse, points: int, chances: np.ndarray) -> "Augmentation":
        """Choose each row's symmetry by `chances`, which are three rows of uniform random numbers from 0 to 1."""
        shift, mirror, sign = chances
        shifts = np.zeros(len(shift), int)
        if uses.shift in ("augment", "patches"):
            shifts = (shift * points).astype(int)
        signs = np.where(uses.sign & (sign < 0.5), -1, 1).astype(np.float32)
        return cls(points, shifts, mirrored=uses.mirror & (mirror < 0.5), signs=signs)

    def of_inputs(self, inputs: np.ndarray) -> np.ndarray:
        """Transform in place the field with which the inputs end."""
        inputs[:, -self.points - 1 :] = self._transformed(inputs[:, None, -self.points - 1 :])[:, 0]
        return inputs

    def of_modes(self, coefficients: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """Transform a field that is given by the coefficients of its cosines and then of its sines."""
        cosines, sines = np.split(coefficients * self.signs[:, None], 2, axis=1)
        turns = np.exp(-2j * np.pi * np.arange(self.points) / self.points)
        moved = (cosines + 1j * sines) * turns[self.shifts[:, None] * modes % self.points]
        return np.hstack([moved.real, np.where(self.mirrored[:, None], -moved.imag, moved.imag)])

    def of_states(self, states: np.ndarray, at: np.ndarray, patch: int | None) -> np.ndarray:
        """Return the transformed rows `at` (batch, time) of `states`, whole or only their first patch."""
        if patch is None:
            return self._transformed(states.take(at, axis=0))
        sources = _patch_sources(self.points, min(patch, self.points))[self.mirrored.astype(int), self.shifts]
        return states.take(at[:, :, None] * states.shape[1] + sources[:, None]) * self.signs[:, None, None]

    def _transformed(self, fields: np.ndarray) -> np.ndarray:
        """Transform whole `fields` (batch, time, points + 1), which may be overwritten."""
        if self.shifts.any():
            windows = sliding_window_view(np.concatenate([fields[:, :, :-1], fields], axis=2), self.points + 1, axis=2)
            fields = windows[np.arange(len(fields)), :, self.shifts]
        fields[self.mirrored] = fields[self.mirrored, :, ::-1]
        fields *= self.signs[:, None, None]
        return fields


@functools.lru_cache(maxsize=4)
def _patch_sources(points: int, patch: int) -> np.ndarray:
    """Return the points from which a field's first patch comes, indexed by reflection and by shift."""
    return (np.arange(points)[:, None] + np.array([1, -1])[:, None, None] * np.arange(patch)) % points

"""Writers that save predictions block by block, as CSV, NPZ or HDF5."""

import csv
import io
import itertools
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from data_gen.sets.hdf5 import create_hdf5
from lilan.surrogate.intervals import SIDES
from lilan.tables import inert

ESTIMATE_KEY = "error_bound"  # The name of the error estimates in every format.
PADDED_VALUES = 1_000_000  # Short histories are padded in blocks of this many values, which take 8 MB.
Times = np.ndarray | list[np.ndarray]  # The shared times (T,), or a list of those of each trajectory.


@dataclass(frozen=True)
class Predictions:
    """Predicted states that arrive in blocks. The trajectories of one block have the same length."""

    state_names: list[str]
    times: Times
    count: int  # The number of trajectories.
    blocks: Iterable[np.ndarray]  # The states (rows, T, n_x), in the order of the trajectories.
    with_estimates: bool = False  # Each block has the error estimates as one more state.
    labels: list[str] | None = None  # The trajectories' labels in a table. By default they are numbered.
    level: float | None = None  # With the level of an interval, each block ends with the lower and the upper limits.
    n_scalars: int = 0  # This many of the last states are per-run numbers, which arrays hold once for each trajectory.
    is_steady: bool = False  # If true, the blocks have one time, which no file shows.

    @property
    def shape(self) -> tuple[int, int, int]:
        longest = max(map(len, self.times)) if isinstance(self.times, list) else len(self.times)
        return self.count, longest, len(self.state_names)

    @property
    def columns(self) -> dict[str, tuple[Any, ...]]:
        """The index of each of the result's arrays in a block. The first array holds the states or the outputs."""
        count, moments = len(self.state_names), 0 if self.is_steady else slice(None)
        starts = {"outputs" if self.is_steady else "states": 0}
        if self.level:
            starts |= {side: (1 + place) * count + self.with_estimates for place, side in enumerate(SIDES)}
        series, places = count - self.n_scalars, dict[str, tuple[Any, ...]]()
        for name, start in starts.items():
            places[name] = np.s_[:, moments, start : start + series]
            if self.n_scalars:
                places[f"scalars_{name}" if start else "scalars"] = np.s_[:, 0, start + series : start + count]
        return places | ({ESTIMATE_KEY: np.s_[:, moments, count]} if self.with_estimates else {})

    @property
    def names(self) -> dict[str, list[str]]:
        """The names of the arrays' columns, by the key that a file holds them under."""
        series = len(self.state_names) - self.n_scalars
        names = {"output_names" if self.is_steady else "state_names": self.state_names[:series]}
        return names | ({"scalar_names": self.state_names[series:]} if self.n_scalars else {})

    def shape_of(self, name: str) -> tuple[int, ...]:
        whole = np.broadcast_to(0.0, (*self.shape[:2], 3 * len(self.state_names) + 1))
        return whole[self.columns[name]].shape

    def padded(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield blocks (rows, T, ...) again, with NaN up to the length of the longest trajectory."""
        longest = self.shape[1]
        for block in blocks:
            if block.shape[1] == longest:
                yield block
                continue
            size = max(1, PADDED_VALUES // (longest * block[0, 0].size))
            widths = [(0, 0), (0, longest - block.shape[1]), *[(0, 0)] * (block.ndim - 2)]
            for first in range(0, len(block), size):
                yield np.pad(block[first : first + size], widths, constant_values=np.nan)


def write_table(path: Path, predictions: Predictions) -> None:
    """Write a CSV file with a line for each trajectory and time. Its twelve digits exceed any surrogate's accuracy."""
    names = [inert(name) for name in predictions.state_names]
    if predictions.with_estimates:
        names.append(ESTIMATE_KEY)
    if predictions.level:
        names += _limit_names(names[: len(predictions.state_names)])
    leading, start = (["run"], "%s,%.0s") if predictions.is_steady else (["trajectory", "time"], "%s,%r,")
    line = start + ",".join(["%.12g"] * len(names)) + "\n"
    with open(path, "w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow([*leading, *names])
        for row, states in enumerate(itertools.chain.from_iterable(predictions.blocks)):
            label = _as_cell(predictions.labels[row]) if predictions.labels else row
            times = (predictions.times[row] if isinstance(predictions.times, list) else predictions.times).tolist()
            file.writelines(
                line % (label, time, *state) for time, state in zip(times, map(np.ndarray.tolist, states), strict=False)
            )


def _limit_names(names: list[str]) -> list[str]:
    """Name the columns of the limits, with more underscores than one if a state would otherwise share a name."""
    separator = "_"
    while not set(names).isdisjoint(found := [f"{name}{separator}{side}" for side in SIDES for name in names]):
        separator += "_"
    return found


def _as_cell(text: str) -> str:
    cell = io.StringIO()
    csv.writer(cell, lineterminator="").writerow([inert(text)])
    return cell.getvalue()


def write_npz(path: Path, predictions: Predictions) -> None:
    """Write an NPZ file. All but the states wait in temporary files, as a ZIP archive takes one member at a time."""
    columns = predictions.columns
    first, *others = columns
    with zipfile.ZipFile(path, "w") as archive, ExitStack() as stack:
        waiting = {name: stack.enter_context(tempfile.TemporaryFile(dir=path.parent)) for name in others}
        if isinstance(predictions.times, list):
            with _array_in(archive, "times", predictions.shape[:2]) as member:
                for row in predictions.padded(times[None] for times in predictions.times):
                    member.write(row.astype("<f8").tobytes())
        elif not predictions.is_steady:
            with archive.open("times.npy", "w", force_zip64=True) as member:
                npy.write_array(member, np.asarray(predictions.times))
        for key, names in predictions.names.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, np.asarray(names))
        if predictions.level:
            with _array_in(archive, "level", ()) as member:
                member.write(np.array(predictions.level, "<f8").tobytes())
        with _array_in(archive, first, predictions.shape_of(first)) as member:
            for block in predictions.padded(predictions.blocks):
                for name, target in {first: member, **waiting}.items():
                    target.write(np.ascontiguousarray(block[columns[name]], "<f8").data.cast("B"))
        for name, file in waiting.items():
            with _array_in(archive, name, predictions.shape_of(name)) as member:
                file.seek(0)
                shutil.copyfileobj(file, member)


def _array_in(archive: zipfile.ZipFile, name: str, shape: tuple[int, ...]) -> IO[bytes]:
    member = archive.open(f"{name}.npy", "w", force_zip64=True)
    npy.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return member


def write_hdf5(path: Path, predictions: Predictions) -> None:
    """Write an HDF5 file with the times, the states, and any error estimates and limits."""
    with create_hdf5(path) as file:
        if isinstance(predictions.times, list):
            all_times = file.create_dataset("times", predictions.shape[:2], "f8")
            for index, row in enumerate(predictions.padded(times[None] for times in predictions.times)):
                all_times[index] = row[0]
        elif not predictions.is_steady:
            file["times"] = predictions.times
        file.attrs.update(predictions.names)
        if predictions.level:
            file.attrs["level"] = predictions.level
        arrays = {name: file.create_dataset(name, predictions.shape_of(name), "f8") for name in predictions.columns}
        done = 0
        for block in predictions.padded(predictions.blocks):
            for name, place in predictions.columns.items():
                arrays[name][done : done + len(block)] = block[place]
            done += len(block)


WRITERS = {".csv": write_table, ".npz": write_npz, ".h5": write_hdf5, ".hdf5": write_hdf5}

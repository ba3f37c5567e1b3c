"""Writers that save predictions block by block, as CSV, NPZ or HDF5."""

import csv
import io
import itertools
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from data_gen.sets.hdf5 import create_hdf5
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

    @property
    def shape(self) -> tuple[int, int, int]:
        longest = max(map(len, self.times)) if isinstance(self.times, list) else len(self.times)
        return self.count, longest, len(self.state_names)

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
    line = "%s,%r," + ",".join(["%.12g"] * len(names)) + "\n"
    with open(path, "w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(["trajectory", "time", *names])
        for row, states in enumerate(itertools.chain.from_iterable(predictions.blocks)):
            label = _as_cell(predictions.labels[row]) if predictions.labels else row
            times = (predictions.times[row] if isinstance(predictions.times, list) else predictions.times).tolist()
            file.writelines(
                line % (label, time, *state) for time, state in zip(times, map(np.ndarray.tolist, states), strict=False)
            )


def _as_cell(text: str) -> str:
    cell = io.StringIO()
    csv.writer(cell, lineterminator="").writerow([inert(text)])
    return cell.getvalue()


def write_npz(path: Path, predictions: Predictions) -> None:
    """Write an NPZ file. The error estimates wait in a temporary file, as a ZIP archive takes one member at a time."""
    n_states = len(predictions.state_names)
    with zipfile.ZipFile(path, "w") as archive, tempfile.TemporaryFile(dir=path.parent) as estimates:
        if isinstance(predictions.times, list):
            with _array_in(archive, "times", predictions.shape[:2]) as member:
                for row in predictions.padded(times[None] for times in predictions.times):
                    member.write(row.astype("<f8").tobytes())
        else:
            with archive.open("times.npy", "w", force_zip64=True) as member:
                npy.write_array(member, np.asarray(predictions.times))
        with archive.open("state_names.npy", "w", force_zip64=True) as member:
            npy.write_array(member, np.asarray(predictions.state_names))
        with _array_in(archive, "states", predictions.shape) as member:
            for block in predictions.padded(predictions.blocks):
                member.write(np.ascontiguousarray(block[..., :n_states], "<f8").data.cast("B"))
                estimates.write(block[..., n_states:].astype("<f8").tobytes())
        if predictions.with_estimates:
            with _array_in(archive, ESTIMATE_KEY, predictions.shape[:2]) as member:
                estimates.seek(0)
                shutil.copyfileobj(estimates, member)


def _array_in(archive: zipfile.ZipFile, name: str, shape: tuple[int, ...]) -> IO[bytes]:
    member = archive.open(f"{name}.npy", "w", force_zip64=True)
    npy.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return member


def write_hdf5(path: Path, predictions: Predictions) -> None:
    """Write an HDF5 file with the times, the states and any error estimates."""
    with create_hdf5(path) as file:
        if isinstance(predictions.times, list):
            all_times = file.create_dataset("times", predictions.shape[:2], "f8")
            for index, row in enumerate(predictions.padded(times[None] for times in predictions.times)):
                all_times[index] = row[0]
        else:
            file["times"] = predictions.times
        file.attrs["state_names"] = predictions.state_names
        states = file.create_dataset("states", predictions.shape, "f8")
        done = 0
        if predictions.with_estimates:
            file.create_dataset(ESTIMATE_KEY, predictions.shape[:2], "f8")
        for block in predictions.padded(predictions.blocks):
            states[done : done + len(block)] = block[..., : states.shape[2]]
            if predictions.with_estimates:
                file[ESTIMATE_KEY][done : done + len(block)] = block[..., -1]
            done += len(block)


WRITERS = {".csv": write_table, ".npz": write_npz, ".h5": write_hdf5, ".hdf5": write_hdf5}

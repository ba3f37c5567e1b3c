"""The data set's HDF5 file. docs/formats.md describes the layout."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from data_gen.base.coordinates import MAX_AXES, Coordinates, check_coordinates_match, checked_coordinates
from data_gen.base.errors import InputError
from data_gen.base.files import atomic, make_folder
from data_gen.base.fronts import Front
from data_gen.base.shapes import MOST_STATES, Shapes, count_states, state_names_of
from data_gen.problems.base import Grid, Problem
from data_gen.problems.inputs import Choices
from data_gen.sets.hdf5 import check_size, create_hdf5, local_arrays, open_hdf5

if TYPE_CHECKING:
    import h5py

# Version 2 adds the attribute `step`, and version 3 more kinds of reaction in it. Version 4 adds choices, fields, runs
# that end early or fail, and empty splits. Version 5 adds signals, version 6 the front's definition, and version 7
# coordinates, outputs that are not time series, measured records, and failed runs and empty splits in a file with
# signals. A file is written as the lowest version that holds it.
FORMAT_VERSION = 7
# Up to this many runs are cross-validated. With more, a held-out tenth is large enough, and folds would cost too much.
MOST_POOLED = 1024
SPLITS = ("train", "val", "test")
LONGER = "longer"  # Data with signals may have this further split, of test runs that outlast all others.
RECORD = "record"  # This key of the origin marks measured records, which sets/records.py reads.
BLOCK_VALUES = 2_000_000  # This many states are read or written at once, which takes 16 MB and keeps HDF5's calls few.
T = TypeVar("T", bound="Trajectories")


@dataclass(frozen=True)
class Header:
    """Everything in a data set except its trajectories."""

    times: np.ndarray
    input_names: list[str]
    state_names: list[str]
    units: dict[str, str] = field(default_factory=dict)  # Its keys are input and state names, and "time".
    input_bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    grid: Grid | None = None
    origin: dict[str, Any] = field(default_factory=dict)
    step: dict[str, Any] | None = None  # A set of single steps holds its `StepLaw` here.
    choices: Choices = field(default_factory=dict)
    shapes: Shapes = field(default_factory=dict)  # If any output is a field, this has the shapes of all.
    ends_early: bool = False  # If true, a trajectory that stops before the last time has ended there.
    failed: list[list[float]] = field(default_factory=list)  # These are the inputs of the runs that failed.
    signal_names: list[str] = field(default_factory=list)  # `input_bounds` may hold their ranges too.
    front: Front | None = None  # If it is None, the front is chosen from the data.
    coordinates: Coordinates = field(default_factory=dict)  # These are the nodes of the fields that have any.
    is_steady: bool = False  # If true, the runs have no times, and stay constant over STEADY_TIMES.
    scalars: list[str] = field(default_factory=list)  # These last states are per-run numbers, repeated at each time.
    derived: list[str] = field(default_factory=list)  # These last states are an ODE's derived outputs.

    @classmethod
    def of_problem(cls, problem: Problem, state_names: list[str], origin: dict[str, Any], **others: Any) -> Self:
        """Return the header of a problem's runs. `others` are the fields that the problem alone does not decide."""
        return cls(
            times=problem.times,
            input_names=problem.constant_names,
            state_names=state_names,
            units=problem.units,
            input_bounds=problem.bounds,
            grid=problem.grid,
            origin=origin,
            choices=problem.choices,
            signal_names=list(problem.signals),
            is_steady=problem.is_steady,
            **others,
        )

    @property
    def outputs(self) -> Shapes:
        """The shape of each output at one time, by its name."""
        return self.shapes or dict.fromkeys(self.state_names, ())

    @property
    def n_conserving(self) -> int:
        """The number of leading states among which conserved quantities are sought. Only those evolve by a law."""
        return 0 if self.is_steady else len(self.state_names) - len(self.scalars) - len(self.derived)


@dataclass(frozen=True)
class Trajectories:
    """A block of runs: inputs (N, n_in), times (N, T) and states (N, T, n_x). NaN pads the times and states."""

    inputs: np.ndarray
    times: np.ndarray
    states: np.ndarray

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        return type(self)(**{name: array[rows] for name, array in vars(self).items()})

    def without_first(self, count: int) -> "Trajectories":
        return Trajectories(self.inputs, self.times[:, count:], self.states[:, count:]) if count else self

    @property
    def present(self) -> np.ndarray:
        """The mask (N, T) of the times that are not padding."""
        return ~np.isnan(self.times)

    @property
    def filled_times(self) -> np.ndarray:
        """The times, with each trajectory's last one in place of the padding."""
        return np.fmax.accumulate(self.times, axis=1)


@dataclass(frozen=True)
class Histories(Trajectories):
    """A block of runs with padded signals (N, T, n_signals). The value at k holds from times[k] to times[k + 1]."""

    signals: np.ndarray


def joined(blocks: Iterable[T]) -> T:
    first, *others = blocks
    if not others:
        return first
    return type(first)(**{name: np.concatenate([vars(one)[name] for one in (first, *others)]) for name in vars(first)})


def write_dataset(path: Path, header: Header, splits: Mapping[str, Iterable[Trajectories]]) -> None:
    """Write each split block by block, so that a data set need not fit in memory."""
    with atomic(path) as temporary, create_hdf5(temporary) as file:
        version = 3 if header.step else 1
        if header.step:
            file.attrs["step"] = json.dumps(header.step)
        file.attrs["input_names"] = header.input_names
        if header.state_names != state_names_of(header.shapes):
            file.attrs["state_names"] = header.state_names
        for key in ("choices", "shapes", "ends_early"):
            if getattr(header, key):
                file.attrs[key], version = json.dumps(getattr(header, key)), 4
        if header.failed:
            file["failed/inputs"], version = header.failed, 4
        file.attrs["units"] = json.dumps(header.units)
        file.attrs["input_bounds"] = json.dumps(header.input_bounds)
        file.attrs["grid"] = json.dumps(header.grid and asdict(header.grid))
        file.attrs["origin"] = json.dumps(header.origin)
        file.create_dataset("times", data=header.times, fletcher32=True)
        for split in SPLITS:
            for block in splits[split]:
                _append_block(file, split, block, header.times)
            if split not in file:
                file[f"{split}/inputs"], version = np.empty((0, len(header.input_names))), 4
                file[f"{split}/states"] = np.empty((0, len(header.times), len(header.state_names)))
                if header.signal_names:
                    file[f"{split}/signals"] = np.empty((0, len(header.times), len(header.signal_names)))
        if header.signal_names:
            file.attrs["signal_names"], version = header.signal_names, 5
            for block in splits.get(LONGER, ()):
                _append_block(file, LONGER, block, header.times)
        if header.front:
            file.attrs["front"], version = json.dumps(asdict(header.front)), 6
        if header.signal_names and (header.failed or any(len(file[split]["states"]) == 0 for split in SPLITS)):
            version = 7
        if RECORD in header.origin:
            version = 7
        if header.coordinates:
            file.attrs["coordinates"], version = json.dumps(list(header.coordinates)), 7
            for index, nodes in enumerate(header.coordinates.values()):
                file.create_dataset(f"coordinates/{index}", data=nodes, fletcher32=True)
        for key in ("is_steady", "scalars", "derived"):
            if getattr(header, key):
                file.attrs[key], version = json.dumps(getattr(header, key)), 7
        file.attrs["format_version"] = version


def copy_dataset(data: "DataSet", path: Path | None) -> "DataSet":
    """Return a copy of the data set at `path`, or the data set itself if there is no path."""
    if path is None or path.resolve() == data.path.resolve():
        return data
    make_folder(path.parent, "data.path=FILE")
    write_dataset(path, data.header, {split: data.blocks(split) for split in data.shapes})
    return DataSet(path)


def _append_block(file: "h5py.File", split: str, block: Trajectories, shared_times: np.ndarray) -> None:
    """Append a block to a split. The split gets times of its own with the first block that needs them."""
    has_shared_times = block.times.shape[1] == len(shared_times) and np.all(block.times == shared_times)
    if f"{split}/times" in file or not has_shared_times:
        if split in file and f"{split}/times" not in file:
            _append(file, f"{split}/times", np.tile(shared_times, (len(file[split]["inputs"]), 1)))
        _append(file, f"{split}/times", block.times)
    _append(file, f"{split}/inputs", block.inputs)
    _append(file, f"{split}/states", block.states)
    if isinstance(block, Histories):
        _append(file, f"{split}/signals", block.signals)


def _append(file: "h5py.File", name: str, rows: np.ndarray) -> None:
    shape = rows.shape[1:]
    if 0 in shape:  # Runs under signals may have no constant inputs, and HDF5 has no empty chunks.
        earlier = file.pop(name, ())
        file[name] = np.empty((len(earlier) + len(rows), *shape))
        return
    if name not in file:
        has_many_rows = shape[0] == 1 or len(rows) > 4096  # This is true of a set of single steps.
        rows_per_chunk = int(np.clip(8192 // rows[0].size, 1, 1024 if has_many_rows else 64))
        chunk = (rows_per_chunk, *shape)
        file.create_dataset(name, (0, *shape), "f8", maxshape=(None, *shape), chunks=chunk, fletcher32=True)
    array = file[name]
    array.resize(len(array) + len(rows), axis=0)
    array[-len(rows) :] = rows


class DataSet:
    """A data set on disk. The file is open only during a read, so this can be passed to other processes."""

    _remedy = "Restore it, or delete it and generate or import it again."

    def __init__(self, path: Path) -> None:
        self.path = path
        with open_hdf5(path, self._remedy) as file:
            arrays = local_arrays(file)
            self._check_version(file.attrs.get("format_version"))
            check_size(arrays["times"].shape, f"{path}:/times", BLOCK_VALUES)
            grid, front = (json.loads(file.attrs.get(key, "null")) for key in ("grid", "front"))
            signal_names = _names(file, "signal_names", "signal", 0)
            splits = [*SPLITS, LONGER] if signal_names and LONGER in file else SPLITS
            self.shapes = {split: arrays[f"{split}/states"].shape for split in splits}
            for split in splits:
                check_size(self.shapes[split], f"{path}:/{split}/states")
                check_size(arrays[f"{split}/inputs"].shape, f"{path}:/{split}/inputs")
            shapes = {name: tuple(shape) for name, shape in json.loads(file.attrs.get("shapes", "{}")).items()}
            check_size((count_states(shapes),), f"{path}: its fields", MOST_STATES)
            n_states = self.shapes["train"][-1]
            if shapes and count_states(shapes) != n_states:
                raise ValueError("its shapes do not fit its states")
            is_named = "state_names" in file.attrs or not shapes
            self.header = Header(
                times=arrays["times"][:].astype(float),
                input_names=_names(file, "input_names", "input", arrays["train/inputs"].shape[-1]),
                state_names=_names(file, "state_names", "state", n_states) if is_named else state_names_of(shapes),
                units=json.loads(file.attrs.get("units", "{}")),
                input_bounds=json.loads(file.attrs.get("input_bounds", "{}")),
                grid=grid and Grid(grid["points"], tuple(grid["domain"]), tuple(grid["symmetries"]), grid["is_input"]),
                origin=json.loads(file.attrs.get("origin", "{}")),
                step=json.loads(file.attrs.get("step", "null")),
                choices=json.loads(file.attrs.get("choices", "{}")),
                shapes=shapes,
                ends_early=json.loads(file.attrs.get("ends_early", "false")),
                failed=arrays["failed/inputs"][:].tolist() if "failed/inputs" in arrays else [],
                signal_names=signal_names,
                front=front and Front(**front | {"moles": tuple(front["moles"])}),
                coordinates=_coordinates(file, arrays, shapes, bool(signal_names)),
                is_steady=json.loads(file.attrs.get("is_steady", "false")),
                scalars=json.loads(file.attrs.get("scalars", "[]")),
                derived=json.loads(file.attrs.get("derived", "[]")),
            )
            for last in filter(None, (self.header.scalars, self.header.derived)):
                if self.header.state_names[1:][-len(last) :] != last:
                    raise ValueError("its scalars or derived outputs are not the last of its states")
            for split in splits:
                self._check_shapes(split, arrays)

    def count(self, split: str) -> int:
        return self.shapes[split][0]

    def inputs(self, split: str) -> np.ndarray:
        with open_hdf5(self.path, self._remedy) as file:
            inputs = np.asarray(file[split]["inputs"][:], float)
        if not np.isfinite(inputs).all():
            raise InputError(f"{self.path}: /{split}/inputs has NaN or infinity. {self._remedy}")
        return inputs

    def read(self, split: str, rows: slice | np.ndarray = slice(None)) -> Trajectories:
        """Read trajectories by a slice or by increasing row numbers, and check that they are finite and in order."""
        with open_hdf5(self.path, self._remedy) as file:
            group = file[split]
            states = np.asarray(group["states"][rows], float)
            inputs = np.asarray(group["inputs"][rows], float) if self.header.input_names else np.empty((len(states), 0))
            if "times" in group and group["times"].ndim == 2:
                times = group["times"][rows]
            else:
                times = np.broadcast_to(group.get("times", file["times"])[:], states.shape[:2])
            signals = np.asarray(group["signals"][rows], float) if self.header.signal_names else None
        block = Trajectories(inputs, np.asarray(times, float), states)
        is_usable = ~np.isinf(states) if RECORD in self.header.origin else np.isfinite(states)  # A record has gaps.
        finite = is_usable.all(axis=2) & np.isfinite(times)
        if signals is not None:
            block = Histories(**vars(block), signals=signals)
            finite &= np.isfinite(signals).all(axis=2)
        good = np.isfinite(inputs).all(axis=1) & (finite == block.present).all(axis=1) & finite[:, 0]
        good &= ((np.diff(times) > 0) | ~block.present[:, 1:]).all(axis=1)
        if not good.all():
            row = np.arange(self.count(split))[rows][np.argmin(good)]
            raise InputError(f"{self.path}: row {row} of /{split} has NaN, infinity or unsorted times. {self._remedy}")
        return block

    def histories(self, split: str, rows: slice | np.ndarray = slice(None)) -> Histories:
        """Read runs as `read` does, from a data set that has signals."""
        block = self.read(split, rows)
        assert isinstance(block, Histories)
        return block

    def blocks(self, split: str, rows: np.ndarray | None = None) -> Iterator[Trajectories]:
        """Yield the split, or the given increasing rows of it, in blocks of a bounded size."""
        count, times, states = self.shapes[split]
        size = max(1, BLOCK_VALUES // (times * states))
        for start in range(0, count if rows is None else len(rows), size):
            yield self.read(split, slice(start, start + size) if rows is None else rows[start : start + size])

    def _check_version(self, version: Any) -> None:
        if version is None:
            raise InputError(
                f"{self.path} is not a lilan data set (no format_version). Convert it with `lilan import`."
            )
        if int(version) > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format version {version}, and this lilan reads up to {FORMAT_VERSION}. Upgrade lilan."
            )

    def _check_shapes(self, split: str, arrays: dict[str, "h5py.Dataset"]) -> None:
        count, length, states = self.shapes[split]
        times = arrays.get(f"{split}/times", arrays["times"])
        is_cross_validated = self.count("val") == self.count("test") == 0 and "runs" in self.header.origin
        n_signals = len(self.header.signal_names)
        if (
            (n_signals and arrays[f"{split}/signals"].shape != (count, length, n_signals))
            or (count == 0 and (split in ("train", LONGER) or not is_cross_validated))
            or arrays[f"{split}/inputs"].shape != (count, len(self.header.input_names))
            or states != len(self.header.state_names)
            or times.shape not in ((length,), (count, length))
        ):
            raise InputError(f"{self.path}: /{split} is empty, or its shapes and names do not agree. {self._remedy}")


def _coordinates(
    file: "h5py.File", arrays: dict[str, "h5py.Dataset"], shapes: Shapes, has_signals: bool
) -> Coordinates:
    """Read the nodes of the fields, and check them as those of a user are."""
    stored = {}
    for index, name in enumerate(json.loads(file.attrs.get("coordinates", "[]"))):
        check_size(arrays[f"coordinates/{index}"].shape, f"the coordinates of {name}", MAX_AXES * MOST_STATES)
        stored[name] = arrays[f"coordinates/{index}"][:]
    coordinates = checked_coordinates(stored, has_signals)
    check_coordinates_match(coordinates, shapes)
    return coordinates


def _names(file: "h5py.File", key: str, stem: str, count: int) -> list[str]:
    names = file.attrs.get(key, [f"{stem}_{index}" for index in range(count)])
    return [name.decode() if isinstance(name, bytes) else str(name) for name in names]

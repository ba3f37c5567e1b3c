"""A simulator's finished runs on disk, one file for each.

The runs of the training design have numbers, and run number i keeps its inputs whatever the budget. A run that a
caller has requested is named by its call, and lies in a folder of its own.
"""

import functools
import json
import re
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.files import write_arrays, write_file
from data_gen.base.shapes import Shapes
from data_gen.simulators.calls import Call, Failure, Outcome
from data_gen.simulators.results import Result

RunId = int | str  # It is the number of a run of the design, or the name of a requested run.
NOTES, REQUESTED = "checks.json", "requested"
CACHED_ARGUMENTS = 2**15  # A process remembers the arguments of this many runs, since every look-up needs all of them.
PREEMPTED = "its process ended by SIGTERM"  # Version 0.4 stored this reason for a run that the scheduler ended.


@dataclass(frozen=True)
class Summary:
    """A stored run without its states."""

    inputs: np.ndarray
    seconds: float
    failure: Failure | None = None
    times: np.ndarray | None = None
    shapes: Shapes | None = None
    largest: float = 0.0  # This is the largest magnitude of any state.
    random_state: str = ""  # This is the outcome's.


@dataclass(frozen=True)
class Arguments:
    """The arguments of a stored run. Its `times` are None if they are the problem's own."""

    inputs: np.ndarray
    times: np.ndarray | None = None
    signals: np.ndarray | None = None
    replicate: int = 0

    @property
    def history(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        return self.times, self.signals


class RunStore:
    """The folder of one function's runs. `timeout` is the present job's limit on a run, in seconds."""

    def __init__(self, folder: Path, timeout: float | None) -> None:
        self.folder, self.timeout = folder, timeout
        self._written: dict[RunId, Summary] = {}  # These good runs need not be read again.

    def has(self, number: RunId) -> bool:
        """Return whether a run need not be made. One that timed out is made again once it may take longer."""
        if self._result_file(number).exists():
            return True
        if not self._failure_file(number).exists():
            return False
        stored = self._failure(number)
        if stored["failure"]["reason"] == PREEMPTED:
            return False
        return stored["failure"]["kind"] != "timed out" or (self.timeout or np.inf) <= stored["timeout"]

    def has_result(self, number: RunId) -> bool:
        return self._result_file(number).exists()

    def successes(self) -> list[int]:
        """Return the numbers of the design's runs that have a result, in order."""
        return sorted(map(int, _names_in(self.folder, r"run-(\d+)\.npz")))

    def numbers(self) -> list[int]:
        """Return the numbers of the design's runs that have a result or have failed, in order."""
        return sorted(map(int, _names_in(self.folder, r"(?:run|failed)-(\d+)\.(?:npz|json)")))

    def requested(self) -> list[str]:
        """Return the names of the requested runs that have a result or have failed."""
        return sorted(_names_in(self.folder / REQUESTED, r"(?:run|failed)-(\w+-\w+)\.(?:npz|json)"))

    def good_runs(self) -> list[RunId]:
        """Return all runs that have a result, with those of the design first."""
        return [*self.successes(), *filter(self.has_result, self.requested())]

    def notes(self) -> dict[str, Any]:
        """Return what the checks have recorded about this store. They are made again if that is lost."""
        try:
            return json.loads((self.folder / NOTES).read_text())
        except (OSError, ValueError):
            return {}

    def note(self, **entries: Any) -> None:
        write_file(self.folder / NOTES, json.dumps(self.notes() | entries, indent=1) + "\n")

    def write(self, number: RunId, inputs: np.ndarray, outcome: Outcome) -> None:
        """Store a run. A failure also gets its inputs by name, for whoever reads why it failed."""
        call, asked = outcome.call, {}
        if isinstance(number, str):
            (self.folder / REQUESTED).mkdir(exist_ok=True)
            asked = {"asked_times": call.times, "replicate": np.array(call.replicate)}
            asked |= {} if call.signal_array is None else {"asked_signals": call.signal_array}
        if outcome.failure:
            content = {"values": outcome.call.values, "failure": asdict(outcome.failure), "seconds": outcome.seconds}
            content |= {"timeout": self.timeout, "inputs": inputs.tolist()}
            content |= {} if call.seed is None else {"seed": call.seed}
            content |= {name: array.tolist() for name, array in asked.items()}
            write_file(self._failure_file(number), json.dumps(content, indent=1) + "\n")
        elif result := outcome.result:
            arrays = {"inputs": inputs, "times": result.times, "states": result.states, "seconds": outcome.seconds}
            largest = float(np.abs(result.states).max())
            arrays |= {"shapes": json.dumps(result.shapes), "largest": largest}
            if result.signals is not None:
                arrays["signals"] = result.signals
            if result.scalars:
                arrays["scalars"] = np.array(result.scalars)
            if outcome.random_state:
                arrays["random_state"] = outcome.random_state
            write_arrays(self._result_file(number), arrays | asked)
            self._failure_file(number).unlink(missing_ok=True)
            self._written[number] = Summary(
                inputs, outcome.seconds, None, result.times, result.shapes, largest, outcome.random_state
            )

    def summary(self, number: RunId) -> Summary:
        if number in self._written:
            return self._written[number]
        if not self._result_file(number).exists():
            stored = self._failure(number)
            return Summary(np.array(stored["inputs"]), stored["seconds"], Failure(**stored["failure"]))
        names = ("inputs", "seconds", "times", "shapes", "largest")
        inputs, seconds, times, shapes, largest, *state = self._read(number, *names, optional="random_state")
        return Summary(inputs, float(seconds), None, times, _shapes(shapes), float(largest), *map(str, state))

    def result(self, number: RunId) -> Result:
        times, states, shapes, *signals = self._read(number, "times", "states", "shapes", optional="signals")
        return Result(times, states, _shapes(shapes), signals[0] if signals else None, tuple(self.scalars(number)))

    def scalars(self, number: RunId) -> list[str]:
        """Return the names of a stored run's per-run numbers."""
        return [str(name) for names in self._read(number, optional="scalars") for name in names]

    def outcome(self, number: RunId, call: Call) -> Outcome:
        """Return a stored run as the outcome of `call`, with the duration that it had when it was made."""
        summary = self.summary(number)
        result = None if summary.failure else self.result(number)
        return Outcome(call, summary.seconds, result, summary.failure, random_state=summary.random_state)

    def arguments(self, number: RunId) -> Arguments | None:
        """Return what a run was called with, or None if its file is gone or corrupt.

        Under signals, a run of the design has its history only as far as it got, and a failed one has none.
        """
        file = self._result_file(number) if self.has_result(number) else self._failure_file(number)
        try:
            return _arguments_in(file.absolute(), file.stat().st_mtime_ns)
        except MemoryError:
            raise
        except Exception:
            return None

    def _read(self, number: RunId, *names: str, optional: str = "") -> list[np.ndarray]:
        file = self._result_file(number)
        try:
            with np.load(file) as arrays:
                return [arrays[name] for name in names] + ([arrays[optional]] if optional in arrays else [])
        except MemoryError:
            raise
        except Exception:
            raise _corrupt(file) from None

    def _failure(self, number: RunId) -> dict[str, Any]:
        try:
            return json.loads(self._failure_file(number).read_text())
        except (OSError, ValueError):
            raise _corrupt(self._failure_file(number)) from None

    def _result_file(self, number: RunId) -> Path:
        return self._file("run", number, "npz")

    def _failure_file(self, number: RunId) -> Path:
        return self._file("failed", number, "json")

    def _file(self, kind: str, number: RunId, suffix: str) -> Path:
        if isinstance(number, str):
            return self.folder / REQUESTED / f"{kind}-{number}.{suffix}"
        return self.folder / f"{kind}-{number:06d}.{suffix}"


def _names_in(folder: Path, pattern: str) -> set[str]:
    return {match[1] for path in folder.glob("*") if (match := re.fullmatch(pattern, path.name))}


@functools.lru_cache(maxsize=CACHED_ARGUMENTS)
def _arguments_in(file: Path, modified: int) -> Arguments:
    """Read a run's arguments. The time at which its file was `modified` only serves as a key of the cache."""
    with np.load(file) if file.suffix == ".npz" else nullcontext(json.loads(file.read_text())) as stored:
        names = ("times", "signals") if "signals" in stored else ()
        names = ("asked_times", "asked_signals") if "asked_times" in stored else names
        history = [np.array(stored[name]) for name in names if name in stored]
        times, signals = [*history, None, None][:2]
        return Arguments(np.array(stored["inputs"], float), times, signals, int(stored.get("replicate", 0)))


def _shapes(text: np.ndarray) -> Shapes:
    return {name: tuple(shape) for name, shape in json.loads(str(text)).items()}


def _corrupt(file: Path) -> InputError:
    return InputError(f"the stored run {file} is corrupt. Delete that file, and it is made again.")

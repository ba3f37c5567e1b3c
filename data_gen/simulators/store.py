"""A simulator's finished runs on disk, one file for each. Run number i has the same inputs whatever the budget."""

import json
import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.files import write_arrays, write_file
from data_gen.base.shapes import Shapes
from data_gen.simulators.calls import Failure, Outcome
from data_gen.simulators.results import Result

NOTES = "checks.json"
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


class RunStore:
    """The folder of one function's runs. `timeout` is the present job's limit on a run, in seconds."""

    def __init__(self, folder: Path, timeout: float | None) -> None:
        self.folder, self.timeout = folder, timeout
        self._written: dict[int, Summary] = {}  # These good runs need not be read again.

    def has(self, number: int) -> bool:
        """Return whether a run need not be made. One that timed out is made again once it may take longer."""
        if self._result_file(number).exists():
            return True
        if not self._failure_file(number).exists():
            return False
        stored = self._failure(number)
        if stored["failure"]["reason"] == PREEMPTED:
            return False
        return stored["failure"]["kind"] != "timed out" or (self.timeout or np.inf) <= stored["timeout"]

    def successes(self) -> list[int]:
        """Return the numbers of the runs that have a result, in order."""
        matches = (re.fullmatch(r"run-(\d+)\.npz", path.name) for path in self.folder.glob("run-*.npz"))
        return sorted(int(match[1]) for match in matches if match)

    def notes(self) -> dict[str, Any]:
        """Return what the checks have recorded about this store. They are made again if that is lost."""
        try:
            return json.loads((self.folder / NOTES).read_text())
        except (OSError, ValueError):
            return {}

    def note(self, **entries: Any) -> None:
        write_file(self.folder / NOTES, json.dumps(self.notes() | entries, indent=1) + "\n")

    def write(self, number: int, inputs: np.ndarray, outcome: Outcome) -> None:
        """Store a run. A failure also gets its inputs by name, for whoever reads why it failed."""
        if outcome.failure:
            content = {"values": outcome.call.values, "failure": asdict(outcome.failure), "seconds": outcome.seconds}
            content |= {"timeout": self.timeout, "inputs": inputs.tolist()}
            write_file(self._failure_file(number), json.dumps(content, indent=1) + "\n")
        elif result := outcome.result:
            arrays = {"inputs": inputs, "times": result.times, "states": result.states, "seconds": outcome.seconds}
            largest = float(np.abs(result.states).max())
            arrays |= {"shapes": json.dumps(result.shapes), "largest": largest}
            if result.signals is not None:
                arrays["signals"] = result.signals
            write_arrays(self._result_file(number), arrays)
            self._failure_file(number).unlink(missing_ok=True)
            self._written[number] = Summary(inputs, outcome.seconds, None, result.times, result.shapes, largest)

    def summary(self, number: int) -> Summary:
        if number in self._written:
            return self._written[number]
        if not self._result_file(number).exists():
            stored = self._failure(number)
            return Summary(np.array(stored["inputs"]), stored["seconds"], Failure(**stored["failure"]))
        inputs, seconds, times, shapes, largest = self._read(number, "inputs", "seconds", "times", "shapes", "largest")
        return Summary(inputs, float(seconds), None, times, _shapes(shapes), float(largest))

    def result(self, number: int) -> Result:
        times, states, shapes, *signals = self._read(number, "times", "states", "shapes", optional="signals")
        return Result(times, states, _shapes(shapes), *signals)

    def _read(self, number: int, *names: str, optional: str = "") -> list[np.ndarray]:
        file = self._result_file(number)
        try:
            with np.load(file) as arrays:
                return [arrays[name] for name in names] + ([arrays[optional]] if optional in arrays else [])
        except MemoryError:
            raise
        except Exception:
            raise _corrupt(file) from None

    def _failure(self, number: int) -> dict[str, Any]:
        try:
            return json.loads(self._failure_file(number).read_text())
        except (OSError, ValueError):
            raise _corrupt(self._failure_file(number)) from None

    def _result_file(self, number: int) -> Path:
        return self.folder / f"run-{number:06d}.npz"

    def _failure_file(self, number: int) -> Path:
        return self.folder / f"failed-{number:06d}.json"


def _shapes(text: np.ndarray) -> Shapes:
    return {name: tuple(shape) for name, shape in json.loads(str(text)).items()}


def _corrupt(file: Path) -> InputError:
    return InputError(f"the stored run {file} is corrupt. Delete that file, and it is made again.")

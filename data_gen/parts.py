"""Work in parts that run on every core, and that are kept on disk so that an interrupted run loses few of them."""

import io
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from data_gen.errors import InputError
from data_gen.files import make_folder, write_file
from data_gen.processes import exit_with


@dataclass(frozen=True)
class Part:
    file: Path
    work: Callable[[], dict[str, Any]]  # gives arrays by name, to which "seconds" is added
    size: int = 1  # on the progress bar

    def read(self, name: str) -> np.ndarray:
        try:
            with np.load(self.file) as arrays:
                return arrays[name]
        except Exception:
            raise InputError(
                f"the unfinished data in {self.file} is corrupt. Delete that file and run again."
            ) from None


def complete(parts: Sequence[Part], workers: int, title: str | None) -> None:
    """Do those of the parts that are not on disk yet. A `title` brings a progress bar."""
    missing = [part for part in parts if not part.file.exists()]
    if not missing:
        return
    make_folder(missing[0].file.parent, "data_dir=DIR")
    total = sum(part.size for part in parts)
    done = total - sum(part.size for part in missing)
    tasks = (delayed(_try_part)(part, os.getpid()) for part in missing)
    interval = 0.2 if sys.stderr.isatty() else 10
    bar = tqdm(desc=title, total=total, initial=done, unit="", mininterval=interval, disable=title is None)
    with bar, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="joblib")  # that an error left tasks unfinished
        results = Parallel(min(workers, len(missing)), "loky", return_as="generator", batch_size=1)(tasks)
        with closing(results):
            for part, result in zip(missing, results, strict=True):
                # A part that failed in a worker is done again here, where its exception arrives whole.
                write_file(part.file, result or _do_part(part))
                bar.update(part.size)


def run_now(works: Sequence[Callable[[], dict[str, Any]]], workers: int, *names: str) -> dict[str, np.ndarray]:
    """Work that need not outlive an interruption. Returns the named arrays of all its parts, joined."""
    with tempfile.TemporaryDirectory() as scratch:
        parts = [Part(Path(scratch, f"{index}.npz"), work) for index, work in enumerate(works)]
        complete(parts, workers, None)
        return {name: np.concatenate([part.read(name) for part in parts]) for name in names}


def seconds_of(parts: Sequence[Part]) -> float:
    return sum(float(part.read("seconds")) for part in parts)


def _do_part(part: Part) -> bytes:
    with threadpool_limits(1):  # one BLAS thread: faster at these sizes, and the same digits in any worker
        start = time.process_time()
        arrays = part.work()
    buffer = io.BytesIO()
    np.savez(buffer, **arrays, seconds=time.process_time() - start)
    return buffer.getvalue()


def _try_part(part: Part, parent: int) -> bytes | None:
    exit_with(parent)
    try:
        return _do_part(part)
    except Exception:
        return None

"""Parallel work in parts that are kept on disk, so that an interrupted job loses few of them."""

import io
import logging
import os
import tempfile
import time
import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed, parallel_config
from threadpoolctl import threadpool_limits

from data_gen.base.errors import InputError, first_line
from data_gen.base.files import make_folder, write_file
from data_gen.base.processes import Cancelled, cancelling
from data_gen.base.progress import progress_bar
from data_gen.base.watchdog import end_with


@dataclass(frozen=True)
class Part:
    """A unit of work, and the file that holds its result."""

    file: Path
    work: Callable[[], dict[str, Any]]  # It returns arrays by name, to which "seconds" is added.
    size: int = 1  # The progress bar advances by this much.

    def read(self, name: str) -> np.ndarray:
        return self.results(name)[name]

    def results(self, *names: str) -> dict[str, np.ndarray]:
        """Return the named arrays of a finished part, or else all that its work returned."""
        try:
            with np.load(self.file) as arrays:
                return {name: arrays[name] for name in names or set(arrays) - {"seconds"}}
        except Exception:
            raise InputError(
                f"the unfinished data in {self.file} is corrupt. Delete that file and run again."
            ) from None


def complete(parts: Sequence[Part], workers: int, title: str | None, threads: bool = False) -> None:
    """Do the parts that are not on disk yet. A `title` adds a progress bar. Compiled work can use `threads`."""
    missing = [part for part in parts if not part.file.exists()]
    if not missing:
        return
    make_folder(missing[0].file.parent, "data_dir=DIR")
    total = sum(part.size for part in parts)
    bar = progress_bar(title, total, total - sum(part.size for part in missing))
    with bar, warnings.catch_warnings(), threadpool_limits(1):  # One BLAS thread is faster, and rounds alike anywhere.
        warnings.filterwarnings("ignore", module="joblib")  # It warns that an error left tasks unfinished.
        with closing(_results(missing, min(workers, len(missing)), threads)) as results:
            for part in missing:
                # A part that failed in a worker is done again here, where its exception arrives whole.
                write_file(part.file, next(results, None) or _do_part(part))
                bar.update(part.size)


def _results(parts: Sequence[Part], workers: int, threads: bool) -> Generator[bytes | None, None, None]:
    """Yield each part's result from a pool. Stop early if workers cannot take the parts, as when one is unpicklable."""
    if workers == 1:
        return
    try:
        with cancelling() as call:
            attempt = partial(call, _try_part) if threads else _try_part
            processes = {"inner_max_num_threads": 1, "initializer": end_with, "initargs": (os.getpid(),)}
            with parallel_config("threading") if threads else parallel_config("loky", **processes):
                run = Parallel(workers, return_as="generator", batch_size=1)
                results = run(delayed(attempt)(part) for part in parts)
            with closing(results):
                yield from results
    except Exception as error:
        logging.getLogger("lilan").warning("the rest is solved on one core: %s", first_line(error))


def run_now(
    works: Sequence[Callable[[], dict[str, Any]]], workers: int, *names: str, threads: bool = False
) -> dict[str, np.ndarray]:
    """Do work that need not survive an interruption, and return its named arrays, or all of them, concatenated."""
    with tempfile.TemporaryDirectory() as scratch:
        parts = [Part(Path(scratch, f"{index}.npz"), work) for index, work in enumerate(works)]
        complete(parts, workers, None, threads)
        results = [part.results(*names) for part in parts]
    return {name: np.concatenate([one[name] for one in results]) for name in names or results[0]}


def seconds_of(parts: Sequence[Part]) -> float:
    return sum(float(part.read("seconds")) for part in parts)


def _do_part(part: Part) -> bytes:
    start = time.thread_time()
    arrays = part.work()
    buffer = io.BytesIO()
    np.savez(buffer, **arrays, seconds=time.thread_time() - start)
    return buffer.getvalue()


def _try_part(part: Part) -> bytes | None:
    try:
        return _do_part(part)
    except (Exception, Cancelled):
        return None

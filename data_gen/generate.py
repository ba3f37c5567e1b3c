"""Problem -> data set file: in parallel, cached, and resumed after an interruption."""

import io
import logging
import os
import re
import shutil
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from data_gen.dataset import FORMAT_VERSION, SPLITS, DataSet, Trajectories, write_dataset
from data_gen.errors import InputError
from data_gen.files import make_folder, remove_leftovers, write_file
from data_gen.fingerprint import fingerprint
from data_gen.hdf5 import check_size
from data_gen.problems.base import Problem, Summed
from data_gen.processes import exit_with
from data_gen.sampling import Sampling

log = logging.getLogger("lilan")
CHUNK = 16  # trajectories that are solved, saved and resumed together


@dataclass(frozen=True)
class _Chunk:
    split: str
    inputs: np.ndarray
    file: Path


class Generator:
    """Makes the data set that a problem, a sampling and a solver define. Unfinished work waits in `data_dir`."""

    def __init__(self, problem: Problem, sampling: Sampling, solver: str | None, data_dir: Path) -> None:
        self.problem, self.sampling, self.data_dir = problem, sampling, data_dir
        self.solver = solver or problem.solvers[0]
        if self.solver not in problem.solvers:
            raise InputError(f"data.solver={solver} cannot solve {problem.name}. Use {' or '.join(problem.solvers)}.")
        for split in SPLITS:
            check_size((sampling.count(split), len(problem.times), len(problem.state_names)), f"data.{split}")
        self.equation = problem.fingerprint()
        self.key = fingerprint(FORMAT_VERSION, self.equation, asdict(sampling), self.solver)[:16]
        self.cached = data_dir / f"{re.sub(r'[^A-Za-z0-9_]', '_', problem.name)[:40]}-{self.key}.h5"
        self.parts = self.cached.with_suffix(".parts")

    def generate(self, workers: int, path: Path | None = None) -> DataSet:
        """The data set, made now if need be, and copied to `path` if one is given."""
        if not self.cached.exists():
            make_folder(self.data_dir, "data_dir=DIR")
            with self._lock():
                if not self.cached.exists():
                    remove_leftovers(self.cached)
                    self._write(workers)
                    shutil.rmtree(self.parts, ignore_errors=True)
        if path is None or path.resolve() == self.cached.resolve():
            return DataSet(self.cached)
        make_folder(path.parent, "data.path=FILE")
        data = DataSet(self.cached)
        write_dataset(path, data.header, {split: data.blocks(split) for split in SPLITS})
        return DataSet(path)

    def generate_shard(self, index: int, count: int, workers: int) -> None:
        """Solve every `count`-th chunk. `generate` later merges the chunks and solves any that are missing."""
        if isinstance(self.problem, Summed):
            self._parent(self.problem).generate_shard(index, count, workers)
        elif not self.cached.exists():
            self._solve(self._chunks()[index::count], workers)

    def _lock(self) -> FileLock:
        lock = FileLock(self.cached.with_suffix(".lock"))
        try:
            lock.acquire(timeout=0)
            lock.release()
        except Timeout:
            log.info("Waiting for another job, which is generating %s", self.cached)
        return lock

    def _parent(self, problem: Summed) -> "Generator":
        return Generator(problem.parent, self.sampling, self.solver, self.data_dir)

    def _write(self, workers: int) -> None:
        if isinstance(self.problem, Summed):
            parent = self._parent(self.problem).generate(workers)
            seconds = parent.header.origin["solve_seconds"]
            splits = {split: _summed(self.problem, parent.blocks(split)) for split in SPLITS}
        else:
            chunks = self._chunks()
            self._solve(chunks, workers)
            seconds = sum(float(_read_part(chunk.file, "seconds")) for chunk in chunks)
            splits = {split: self._solved(chunks, split) for split in SPLITS}
        origin = {
            "problem": self.problem.name,
            "equation": self.equation,
            "key": self.key,
            "sampling": asdict(self.sampling),
            "solver": self.solver,
            "tolerances": self.problem.tolerances,
            "solve_seconds": seconds,
        }
        write_dataset(self.cached, replace(self.problem.header(), origin=origin), splits)

    def _chunks(self) -> list[_Chunk]:
        inputs = {split: self.problem.sample(self.sampling, split) for split in SPLITS}
        rows = [{row.tobytes() for row in inputs[split]} for split in SPLITS]
        if len(set.union(*rows)) < sum(map(len, rows)):
            raise InputError("two splits would share a trajectory. Change data.train, data.val or data.test.")
        return [
            _Chunk(split, inputs[split][start : start + CHUNK], self.parts / f"{split}-{start}.npz")
            for split in SPLITS
            for start in range(0, len(inputs[split]), CHUNK)
        ]

    def _solve(self, chunks: list[_Chunk], workers: int) -> None:
        make_folder(self.parts, "data_dir=DIR")
        missing = [chunk for chunk in chunks if not chunk.file.exists()]
        total = sum(len(chunk.inputs) for chunk in chunks)
        done = total - sum(len(chunk.inputs) for chunk in missing)
        tasks = (delayed(_try_chunk)(self.problem, chunk, self.solver, os.getpid()) for chunk in missing)
        interval = 0.2 if sys.stderr.isatty() else 10
        bar = tqdm(desc=f"Solving {self.problem.name}", total=total, initial=done, unit="", mininterval=interval)
        with bar, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="joblib")  # that an error left tasks unfinished
            results = Parallel(min(workers, len(missing) or 1), "loky", return_as="generator", batch_size=1)(tasks)
            with closing(results):
                for chunk, result in zip(missing, results, strict=True):
                    # A chunk that failed in a worker is solved again here, where its exception arrives whole.
                    write_file(chunk.file, result or _solve_chunk(self.problem, chunk, self.solver))
                    bar.update(len(chunk.inputs))

    def _solved(self, chunks: list[_Chunk], split: str) -> Iterator[Trajectories]:
        for chunk in chunks:
            if chunk.split == split:
                states = _read_part(chunk.file, "states")
                yield Trajectories(chunk.inputs, np.broadcast_to(self.problem.times, states.shape[:2]), states)


def _summed(problem: Summed, blocks: Iterator[Trajectories]) -> Iterator[Trajectories]:
    return (replace(block, states=problem.sum(block.states)) for block in blocks)


def _solve_chunk(problem: Problem, chunk: _Chunk, solver: str) -> bytes:
    with threadpool_limits(1):  # one BLAS thread: faster at these sizes, and the same digits in any worker
        start = time.process_time()
        states = problem.solve(chunk.inputs, problem.times, solver)
    buffer = io.BytesIO()
    np.savez(buffer, states=states, seconds=time.process_time() - start)
    return buffer.getvalue()


def _try_chunk(problem: Problem, chunk: _Chunk, solver: str, parent: int) -> bytes | None:
    exit_with(parent)
    try:
        return _solve_chunk(problem, chunk, solver)
    except Exception:
        return None


def _read_part(file: Path, name: str) -> np.ndarray:
    try:
        with np.load(file) as part:
            return part[name]
    except Exception:
        raise InputError(f"the unfinished data in {file} is corrupt. Delete that file and run again.") from None

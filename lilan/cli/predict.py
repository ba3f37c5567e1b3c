"""Predict from a text table with one row of inputs for each trajectory, matched by column name.

CSV output has the columns trajectory (the row, from 0), time and the states. NPZ and HDF5 output have `times` and
`states` (trajectory, time, state). A unit in the header, or in a row under it, is converted into the surrogate's own.

A surrogate of signals takes a row for each time instead, with the time, the signals and the inputs. A column called
trajectory, or a change of the inputs, tells the histories apart.
"""

import logging
import tempfile
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.base.files import atomic, make_folder
from data_gen.importers.beside import read_times
from data_gen.problems import load_problem
from data_gen.sets.hdf5 import check_size
from lilan.cli.predict_signals import predict_histories
from lilan.cli.predict_tables import TableReader
from lilan.cli.saved import add_surrogate, open_surrogate
from lilan.cli.text_options import TIMES_HELP, add_dialect, dialect
from lilan.surrogate.calls import OutOfRangeWarning, check_error_estimate, check_no_signals
from lilan.surrogate.fallback import problem_of
from lilan.surrogate.ranges import find_out_of_range
from lilan.surrogate.streams import WRITERS, Predictions
from lilan.surrogate.surrogate import Surrogate, metadata_of

BLOCK_VALUES = 4_000_000  # This many values are predicted at a time, which takes 32 MB and keeps the calls few.
LISTED_LINES = 8  # A warning names this many of the lines that are out of range, so that it stays readable.
MAX_TRAJECTORY_VALUES = 20_000_000  # A trajectory is predicted whole, so it may have this many values (160 MB).


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments of `lilan predict`."""
    add = parser.add_argument
    add_surrogate(parser)
    add("inputs", type=Path, help="a text table with a header")
    add("--signals", type=Path, metavar="TABLE", help="the times and the signals, if `inputs` does not hold them")
    add("-o", "--output", type=Path, required=True, help="a .csv, .npz or .h5 file")
    add("--overwrite", action="store_true", help="replace that file if it exists")
    add("--times", nargs="+", help=f"{TIMES_HELP} (default: the training times)")
    column_help = "read an input, a signal or the time from a column of another name"
    add("--column", action="append", default=[], metavar="INPUT=COLUMN", help=column_help)
    add("--out-of-range", choices=["warn", "raise", "ignore", "solve"], default="warn", help="default: warn")
    add("--error", action="store_true", help="add error_bound: each prediction's error estimate (95 %%)")
    add("--tolerance", type=float, help="the solver answers the rows whose error estimate is larger, which becomes 0")
    add("--problem", metavar="FILE.py:NAME", help="your own equation, for the solver")
    add("--backend", choices=["auto", "native", "torch"], default="auto")
    add("--threads", type=int, help="default: every core")
    add_dialect(parser)


def run(options: Namespace) -> None:
    """Predict for every row or history of a table, and stream the states to the output file."""
    output = options.output
    if output.suffix.lower() not in WRITERS:
        raise InputError(f"cannot write {output}. End its name with one of {', '.join(WRITERS)}.")
    sources = [path.resolve() for path in (options.inputs, options.signals) if path]
    if output.exists() and (not options.overwrite or output.resolve() in sources):
        raise InputError(f"{output} exists. Choose another file with -o, or pass --overwrite if it is not the input.")
    surrogate = open_surrogate(options)
    if not isinstance(surrogate, Surrogate):
        raise InputError(f"{options.surrogate} is a stepper. Call its `step` from Python, or use `lilan export`.")
    unit = metadata_of(surrogate).units.get("time")
    times = read_times(" ".join(options.times), dialect(options), unit) if options.times else surrogate.times
    if times.ndim != 1 or len(times) == 0:
        raise InputError(f"--times has the shape {times.shape}. Give one list of times.")
    check_size((len(times), len(surrogate.state_names)), "one trajectory", MAX_TRAJECTORY_VALUES)
    if options.error or options.tolerance is not None:
        check_error_estimate(metadata_of(surrogate).error_estimate, options.tolerance)
    problem = load_problem(options.problem) if options.problem else None
    if options.tolerance is not None or problem:
        problem = problem_of(metadata_of(surrogate), problem, "Name it with --problem FILE.py:NAME.")
    reader = TableReader.with_columns(metadata_of(surrogate), dialect(options), options.column)
    if surrogate.signal_names:
        predict_histories(surrogate, reader, times if options.times else None, problem, options)
        return
    check_no_signals(options.signals)

    # The whole table is checked, and kept on disk, before any time is spent on predicting.
    with tempfile.TemporaryFile(dir=make_folder(output.parent, "-o FILE")) as spool, atomic(output) as temporary:
        count = _spool(reader, surrogate, times, options, spool)
        blocks = _predict(spool, surrogate, times, problem, options)
        write = WRITERS[output.suffix.lower()]
        write(temporary, Predictions(surrogate.state_names, times, count, blocks, with_bounds=options.error))
    print(f"Wrote {output}: {count} trajectories, {len(times)} times, {len(surrogate.state_names)} states")


def _spool(reader: TableReader, surrogate: Surrogate, times: np.ndarray, options: Namespace, spool: IO[bytes]) -> int:
    """Check every row, write its inputs to `spool`, and return the number of rows."""
    count = outside = 0
    reasons = ""
    lines: list[int] = []  # the lines of the first rows that are out of range
    for rows in reader.blocks(options.inputs, surrogate.input_names):
        inputs = rows.values
        mask, why = find_out_of_range(metadata_of(surrogate), inputs, times)
        count += len(inputs)
        outside += int(mask.sum())
        reasons = reasons or why
        lines.extend(rows.lines[mask][: LISTED_LINES - len(lines)])
        spool.write(inputs.tobytes())
    if outside and options.out_of_range != "ignore":
        where = f"{listing(lines)}, ..." if outside > len(lines) else listing(lines)
        message = (
            f"{options.inputs}: {outside} of {count} rows (lines {where}) are outside the trained range: {reasons}."
        )
        if options.out_of_range == "raise":
            raise InputError(f"{message} Remove them, or use --out-of-range solve.")
        solved = options.out_of_range == "solve" or options.tolerance is not None
        outcome = "The solver answers them." if solved else "Their states are extrapolated."
        logging.getLogger("lilan").warning("%s %s", message, outcome)
    return count


def _predict(
    spool: IO[bytes], surrogate: Surrogate, times: np.ndarray, problem: Any, options: Namespace
) -> Iterator[np.ndarray]:
    width = len(surrogate.input_names)
    rows = max(1, BLOCK_VALUES // max(width, len(times) * len(surrogate.state_names)))
    policy: Any = "solve" if options.out_of_range == "solve" else "ignore"
    how = {"backend": options.backend, "threads": options.threads}
    solved = 0
    spool.seek(0)
    while content := spool.read(8 * width * rows):
        inputs = np.frombuffer(content).reshape(-1, width)
        with warnings.catch_warnings(action="ignore", category=OutOfRangeWarning):  # `_spool` has warned already.
            states = surrogate.predict(
                inputs, times, **how, out_of_range=policy, problem=problem, tolerance=options.tolerance
            )
        solved += len(surrogate.handed_over)
        if options.error:
            estimates = surrogate.error(inputs, times, **how)
            estimates[surrogate.handed_over] = np.where(np.isnan(states[surrogate.handed_over, :, 0]), np.nan, 0)
            states = np.dstack([states, estimates])
        yield states
    if options.tolerance is not None:
        print(f"The solver answered {solved} rows.")

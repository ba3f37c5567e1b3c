"""Predict from a text table with one row of inputs for each trajectory, matched by column name.

CSV output has the columns trajectory (the row, from 0), time and the states. NPZ and HDF5 output have `times` and
`states` (trajectory, time, state). A unit in the header, or in a row under it, is converted into the surrogate's own.

A steady surrogate writes the column run and its outputs, or the array `outputs` (run, output). Per-run numbers are
repeated on each line of CSV, and are otherwise the array `scalars` (trajectory, number).

A surrogate of signals takes a row for each time instead, with the time, the signals and the inputs. A column called
trajectory, or a change of the inputs, tells the histories apart.
"""

import itertools
import logging
import tempfile
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.base.files import atomic, make_folder
from data_gen.importers.beside import read_times
from data_gen.problems import load_problem
from data_gen.sets.hdf5 import check_size
from lilan.cli.options import TIMES_HELP, add_dialect, add_surrogate, dialect, open_surrogate
from lilan.cli.predict_tables import TableHistory, TableReader, read_histories
from lilan.surrogate.calls import OutOfRangeWarning, check_error_estimate, check_no_signals
from lilan.surrogate.fallback import problem_of
from lilan.surrogate.intervals import check_intervals, with_solved_rows
from lilan.surrogate.ranges import find_out_of_range
from lilan.surrogate.scalars import over_time, with_first_time
from lilan.surrogate.streams import WRITERS, Predictions, Times
from lilan.surrogate.surrogate import Surrogate, metadata_of

BLOCK_VALUES = 4_000_000  # This many values are predicted at a time, which takes 32 MB and keeps the calls few.
LISTED_LINES = 8  # A warning names this many of the lines that are out of range, so that it stays readable.
MAX_TRAJECTORY_VALUES = 20_000_000  # A trajectory is predicted whole, so it may have this many values (160 MB).
MAX_HISTORY_VALUES = 200_000_000  # One history's states, or all padded times, may have this many values (1.6 GB).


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
    observed_help = "estimate each history's starting state from the states in its first K rows"
    add("--observed", type=int, default=0, metavar="K", help=observed_help)
    add("--equilibrium", action="store_true", help="start each history from the steady state under its first signals")
    add("--out-of-range", choices=["warn", "raise", "ignore", "solve"], default="warn", help="default: warn")
    add("--error", action="store_true", help="add error_bound: each prediction's error estimate (95 %%)")
    interval_help = "add the limits low and high of each state's interval, in its unit (default level: 0.95)"
    add("--interval", type=float, nargs="?", const=0.95, metavar="LEVEL", help=interval_help)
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
    if metadata_of(surrogate).is_steady and options.times:
        raise InputError(f"{options.surrogate} is steady, and has no times. Leave out --times.")
    surrogate = over_time(surrogate)
    unit = metadata_of(surrogate).units.get("time")
    times = read_times(" ".join(options.times), dialect(options), unit) if options.times else surrogate.times
    times = times[:1] if metadata_of(surrogate).is_steady else times
    if times.ndim != 1 or len(times) == 0:
        raise InputError(f"--times has the shape {times.shape}. Give one list of times.")
    check_size((len(times), len(surrogate.state_names)), "one trajectory", MAX_TRAJECTORY_VALUES)
    if options.error or options.tolerance is not None:
        check_error_estimate(metadata_of(surrogate).error_estimate, options.tolerance)
    if options.interval is not None:
        check_intervals(metadata_of(surrogate).intervals, options.interval)
    problem = load_problem(options.problem) if options.problem else None
    if options.tolerance is not None or problem:
        problem = problem_of(metadata_of(surrogate), problem, "Name it with --problem FILE.py:NAME.", surrogate.run_dir)
    reader = TableReader.with_columns(metadata_of(surrogate), dialect(options), options.column, options.observed)
    command = _Command(surrogate, problem, options)
    if surrogate.signal_names:
        histories = read_histories(reader, options.inputs, options.signals, times if options.times else None)
        labels = [one.label for one in histories]
        command.write(command.times_of(histories), len(histories), command.predict_histories(histories), labels)
        return
    check_no_signals(options.signals)
    if options.observed or options.equilibrium:
        raise InputError(f"{options.surrogate} has no signals. Leave out --observed and --equilibrium.")

    # The whole table is checked, and kept on disk, before any time is spent on predicting.
    with tempfile.TemporaryFile(dir=make_folder(output.parent, "-o FILE")) as spool:
        count = _spool(reader, surrogate, times, options, spool)
        command.write(times, count, command.predict_rows(spool, times))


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


class _Command:
    """One run of `lilan predict`, which predicts block by block and counts the rows that the solver answered."""

    def __init__(self, surrogate: Surrogate, problem: Any, options: Namespace) -> None:
        self.surrogate, self.problem, self.options = surrogate, problem, options
        self.n_states, self.solved = len(surrogate.state_names), 0

    def write(self, times: Times, count: int, blocks: Iterable[np.ndarray], labels: list[str] | None = None) -> None:
        """Stream the blocks to the output file, and say what it holds."""
        output, level = self.options.output, self.options.interval
        metadata = metadata_of(self.surrogate)
        predictions = Predictions(self.surrogate.state_names, times, count, blocks, self.options.error, labels, level)
        predictions = replace(predictions, n_scalars=len(metadata.scalars), is_steady=metadata.is_steady)
        make_folder(output.parent, "-o FILE")
        with atomic(output) as temporary:
            WRITERS[output.suffix.lower()](temporary, predictions)
        if self.options.tolerance is not None:
            print(f"The solver answered {self.solved} {'histories' if labels else 'rows'}.")
        held = f"trajectories, {predictions.shape[1]} times, {self.n_states - len(metadata.scalars)} states"
        held += f", {len(metadata.scalars)} per-run numbers" * bool(metadata.scalars)
        print(f"Wrote {output}: {count} {f'runs, {self.n_states} outputs' if metadata.is_steady else held}")

    def predict_rows(self, spool: IO[bytes], times: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the states of the spooled inputs in blocks. `_spool` has already reported the rows out of range."""
        width = len(self.surrogate.input_names)
        rows = max(1, BLOCK_VALUES // max(width, len(times) * self.n_states))
        spool.seek(0)
        while content := spool.read(8 * width * rows):
            inputs = np.frombuffer(content).reshape(-1, width)
            if metadata_of(self.surrogate).scalars:
                yield self._with_scalars(inputs, times)
            else:
                yield self._predict(inputs, times, None, "ignore")[0]

    def _with_scalars(self, inputs: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return a block in which each per-run number and its limits have, at every time, what `scalars` gives."""
        block = self._predict(inputs, with_first_time(self.surrogate, times), None, "ignore")[0]
        count = len(metadata_of(self.surrogate).scalars)
        for end in {self.n_states, *[block.shape[2] - self.n_states, block.shape[2]] * bool(self.options.interval)}:
            block[:, 1:, end - count : end] = block[:, :1, end - count : end]
        return block[:, 1:]

    def times_of(self, histories: list[TableHistory]) -> Times:
        """Return the times that the histories share, or else those of each. Refuse a result that is too large."""
        longest, output = max(len(one.times) for one in histories), self.options.output
        check_size((longest, self.n_states), "one history", MAX_HISTORY_VALUES)
        if all(np.array_equal(one.times, histories[0].times) for one in histories):
            return histories[0].times
        if output.suffix.lower() != ".csv" and len(histories) * longest > MAX_HISTORY_VALUES:
            raise InputError(
                f"{output} would pad {len(histories):,} histories to {longest:,} times each, which is over "
                f"the limit of {MAX_HISTORY_VALUES:,} in all. Write a .csv file, which is not padded."
            )
        return [one.times for one in histories]

    def predict_histories(self, histories: list[TableHistory]) -> Iterator[np.ndarray]:
        """Yield the states in blocks of histories of one length, and then report those that were out of range."""
        options, outside = self.options, []
        for length, group in itertools.groupby(histories, lambda one: len(one.times)):
            while block := list(itertools.islice(group, max(1, BLOCK_VALUES // (length * self.n_states)))):
                inputs, times = np.array([one.inputs for one in block]), np.array([one.times for one in block])
                values = np.array([one.signals for one in block]).transpose(2, 0, 1)
                signals = dict(zip(self.surrogate.signal_names, values, strict=True))
                observed = np.array([one.observed for one in block]) if options.observed else None
                states, withheld = self._predict(inputs, times, signals, "warn", observed)
                outside += [(block[row].line, warning) for warning in withheld for row in warning.rows]
                yield states
        if outside and options.out_of_range != "ignore":
            line, warning = outside[0]
            message = (
                f"{options.signals or options.inputs}: {len(outside)} of {len(histories)} histories, the first from "
                f"line {line}, are outside the trained range: {str(warning).partition('trained range: ')[2]}"
            )
            if options.out_of_range == "raise":
                raise InputError(f"{message.rpartition('. ')[0]}. Remove them, or use --out-of-range solve.")
            logging.getLogger("lilan").warning(message)

    def _predict(
        self, inputs: np.ndarray, times: np.ndarray, signals: Any, policy: Any, observed: np.ndarray | None = None
    ) -> tuple[np.ndarray, list[OutOfRangeWarning]]:
        """Return a block of states, and its warnings about the range, which are reported once for the whole table."""
        surrogate, options = self.surrogate, self.options
        how = {"signals": signals, "backend": options.backend, "threads": options.threads}
        how |= {"observed": observed, "equilibrium": options.equilibrium}
        policy = "solve" if options.out_of_range == "solve" else policy
        with warnings.catch_warnings(record=True, action="always", category=OutOfRangeWarning) as caught:
            states = surrogate.predict(
                inputs, times, **how, out_of_range=policy, problem=self.problem, tolerance=options.tolerance
            )
        for warning in caught:
            if not isinstance(warning.message, OutOfRangeWarning):
                text = (
                    str(warning.message)
                    .replace("observed=", "--observed K")
                    .replace("equilibrium=True", "--equilibrium")
                )
                warnings.warn(text, warning.category, stacklevel=1)
        solved = surrogate.handed_over
        self.solved += len(solved)
        columns = [states]
        if options.error:
            columns.append(surrogate.error(inputs, times, **how))
            columns[-1][solved] = np.where(np.isnan(states[solved, :, 0]), np.nan, 0)
        if options.interval:
            columns += with_solved_rows(surrogate.interval(inputs, times, options.interval, **how), states, solved)
        states = np.dstack(columns) if len(columns) > 1 else states
        return states, [one.message for one in caught if isinstance(one.message, OutOfRangeWarning)]

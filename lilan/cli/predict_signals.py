"""The part of `lilan predict` that serves a surrogate of signals."""

import itertools
import logging
import warnings
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.base.files import atomic, make_folder
from data_gen.importers.labels import check_distinct, match_labels
from data_gen.sets.hdf5 import check_size
from lilan.cli.predict_tables import TableHistory, TableReader
from lilan.surrogate.calls import OutOfRangeWarning
from lilan.surrogate.streams import WRITERS, Predictions
from lilan.surrogate.surrogate import Surrogate

BLOCK_VALUES = 4_000_000  # This many values are predicted at a time, which takes 32 MB and keeps the calls few.
MAX_HISTORY_VALUES = 200_000_000  # One history's states, or all padded times, may have this many values (1.6 GB).


def predict_histories(
    surrogate: Surrogate, reader: TableReader, times: np.ndarray | None, problem: Any, options: Namespace
) -> None:
    """Predict every history of a table, and write the states to the output file."""
    histories = _histories(reader, times, options)
    longest, n_states = max(len(one.times) for one in histories), len(surrogate.state_names)
    check_size((longest, n_states), "one history", MAX_HISTORY_VALUES)
    suffix = options.output.suffix.lower()
    all_times: np.ndarray | list[np.ndarray] = histories[0].times
    if not all(np.array_equal(one.times, histories[0].times) for one in histories):
        all_times = [one.times for one in histories]
        if suffix != ".csv" and len(histories) * longest > MAX_HISTORY_VALUES:
            raise InputError(
                f"{options.output} would pad {len(histories):,} histories to {longest:,} times each, which is over "
                f"the limit of {MAX_HISTORY_VALUES:,} in all. Write a .csv file, which is not padded."
            )
    blocks = _predicted(surrogate, histories, problem, options)
    labels = [one.label for one in histories]
    make_folder(options.output.parent, "-o FILE")
    with atomic(options.output) as temporary:
        predictions = Predictions(surrogate.state_names, all_times, len(histories), blocks, options.error, labels)
        WRITERS[suffix](temporary, predictions)
    print(f"Wrote {options.output}: {len(histories)} trajectories, {longest} times, {n_states} states")


def _histories(reader: TableReader, times: np.ndarray | None, options: Namespace) -> list[TableHistory]:
    """Read the histories. With --signals, one history may serve every row of inputs, or one row every history."""
    histories, are_labelled = reader.histories(options.signals or options.inputs, times, not options.signals)
    if not (options.signals and reader.metadata.input_names):
        return histories
    rows = reader.whole(options.inputs, reader.metadata.input_names)
    inputs = rows.values
    if len(histories) == 1:
        return [replace(histories[0], label=str(index), inputs=row) for index, row in enumerate(inputs)]
    if len(inputs) not in (1, len(histories)):
        raise InputError(
            f"{options.inputs} has {len(inputs)} rows, and {options.signals} {len(histories)} histories. "
            "Give one of either, or as many of both."
        )
    if len(inputs) > 1 and are_labelled and rows.labels is not None:
        inputs = inputs[_rows_by_label([one.label for one in histories], rows.labels.tolist(), options)]
    return [replace(one, inputs=row) for one, row in zip(histories, itertools.cycle(inputs), strict=False)]


def _rows_by_label(keys: list[str], labels: list[str], options: Namespace) -> list[int]:
    """Return the row of inputs that belongs to each history. Tables that share no label are paired in order."""
    found = match_labels(keys, labels)
    rows = [row for row in found if row is not None]
    if len(rows) == len(keys):
        return rows
    if rows or not set(keys).isdisjoint(labels):
        check_distinct(labels, options.inputs, "Give each history one row.")
        raise InputError(
            f"{options.inputs} has no row for the history '{keys[found.index(None)]}' of {options.signals} (found: "
            f"{listing(labels)}). Correct the label, or remove that column to pair the rows in order."
        )
    logging.getLogger("lilan").warning(
        "%s and %s have no label in common, so their rows and histories are paired in order.",
        *(options.inputs, options.signals),
    )
    return list(range(len(keys)))


def _predicted(
    surrogate: Surrogate, histories: list[TableHistory], problem: Any, options: Namespace
) -> Iterator[np.ndarray]:
    """Yield the states in blocks, each of which holds histories of one length."""
    how = {"backend": options.backend, "threads": options.threads}
    policy: Any = "solve" if options.out_of_range == "solve" else "warn"
    outside: list[tuple[TableHistory, str]] = []
    solved = 0
    for block in _blocks(histories, len(surrogate.state_names)):
        inputs, times = np.array([one.inputs for one in block]), np.array([one.times for one in block])
        values = np.array([one.signals for one in block])
        signals = dict(zip(surrogate.signal_names, values.transpose(2, 0, 1), strict=True))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", OutOfRangeWarning)
            states = surrogate.predict(
                inputs, times, signals=signals, **how, out_of_range=policy, problem=problem, tolerance=options.tolerance
            )
        for warning in caught:
            if isinstance(warning.message, OutOfRangeWarning):  # It is reported once, for the whole table.
                reason = str(warning.message).partition("trained range: ")[2]
                outside += [(block[row], reason) for row in warning.message.rows]
            else:
                warnings.warn(warning.message, stacklevel=1)
        solved += len(surrogate.handed_over)
        if options.error:
            estimates = surrogate.error(inputs, times, signals=signals, **how)
            estimates[surrogate.handed_over] = 0
            states = np.dstack([states, estimates])
        yield states
    _report(outside, len(histories), options)
    if options.tolerance is not None:
        print(f"The solver answered {solved} histories.")


def _report(outside: list[tuple[TableHistory, str]], count: int, options: Namespace) -> None:
    if not outside or options.out_of_range == "ignore":
        return
    first, reason = outside[0]
    message = (
        f"{options.signals or options.inputs}: {len(outside)} of {count} histories, the first from line {first.line}, "
        f"are outside the trained range: {reason}"
    )
    if options.out_of_range == "raise":
        raise InputError(f"{message.rpartition('. ')[0]}. Remove them, or use --out-of-range solve.")
    logging.getLogger("lilan").warning(message)


def _blocks(histories: list[TableHistory], n_states: int) -> Iterator[list[TableHistory]]:
    for length, group in itertools.groupby(histories, lambda one: len(one.times)):
        while block := list(itertools.islice(group, max(1, BLOCK_VALUES // (length * n_states)))):
            yield block

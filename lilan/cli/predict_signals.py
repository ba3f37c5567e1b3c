"""`lilan predict` for a surrogate of signals."""

import itertools
import logging
import warnings
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.files import atomic, make_folder
from data_gen.importers.table import Table
from data_gen.sets.hdf5 import check_size
from lilan.cli.columns import input_columns, input_numbers, sources_of
from lilan.cli.signal_table import TIME, TRAJECTORY, TableHistory, read_histories
from lilan.cli.text_options import dialect
from lilan.surrogate.calls import OutOfRangeWarning
from lilan.surrogate.streams import WRITERS, Predictions
from lilan.surrogate.surrogate import Surrogate, metadata_of

BLOCK_VALUES = 4_000_000
MAX_HISTORY_VALUES = 200_000_000


def predict_histories(surrogate: Surrogate, times: np.ndarray | None, problem: Any, options: Namespace) -> None:
    histories = _histories(surrogate, times, options)
    longest, n_states = max(len(one.times) for one in histories), len(surrogate.state_names)
    check_size((longest, n_states), "one history", MAX_HISTORY_VALUES)
    all_times = histories[0].times
    if not all(np.array_equal(one.times, all_times) for one in histories):
        check_size((len(histories), longest), "the times", MAX_HISTORY_VALUES)
        all_times = np.array([_padded(one.times, longest) for one in histories])
    blocks = _predicted(surrogate, histories, longest, problem, options)
    labels = [one.label for one in histories]
    make_folder(options.output.parent, "-o FILE")
    with atomic(options.output) as temporary:
        predictions = Predictions(surrogate.state_names, all_times, len(histories), blocks, options.error, labels)
        WRITERS[options.output.suffix.lower()](temporary, predictions)
    print(f"Wrote {options.output}: {len(histories)} trajectories, {longest} times, {n_states} states")


def _histories(surrogate: Surrogate, times: np.ndarray | None, options: Namespace) -> list[TableHistory]:
    """With --signals, one history serves every row of inputs, or one row every history, or they pair in order."""
    metadata, names = metadata_of(surrogate), surrogate.input_names
    histories = read_histories(
        options.signals or options.inputs, dialect(options), metadata, options.column, times, not options.signals
    )
    if not (options.signals and names):
        return histories
    table = Table(options.inputs, dialect(options))
    columns = input_columns(
        table, names, sources_of([*names, *metadata.signal_names, TIME, TRAJECTORY], options.column)
    )
    inputs = np.vstack([input_numbers(table, rows, columns, names, metadata.choices) for rows in table.blocks()])
    if len(histories) == 1:
        return [replace(histories[0], label=str(index), inputs=row) for index, row in enumerate(inputs)]
    if len(inputs) not in (1, len(histories)):
        raise InputError(
            f"{options.inputs} has {len(inputs)} rows, and {options.signals} {len(histories)} histories. "
            "Give one of either, or as many of both."
        )
    return [replace(one, inputs=row) for one, row in zip(histories, itertools.cycle(inputs), strict=False)]


def _predicted(
    surrogate: Surrogate, histories: list[TableHistory], longest: int, problem: Any, options: Namespace
) -> Iterator[np.ndarray]:
    """Blocks of histories of one length, padded with NaN."""
    how = {"backend": options.backend, "threads": options.threads}
    policy: Any = "solve" if options.out_of_range == "solve" else "warn"
    outside: list[tuple[TableHistory, str]] = []
    most, solved = max(1, BLOCK_VALUES // (longest * len(surrogate.state_names))), 0
    for _, places in itertools.groupby(range(len(histories)), lambda at: (at // most, len(histories[at].times))):
        block = [histories[at] for at in places]
        inputs, times, values = (
            np.array([vars(one)[name] for one in block]) for name in ("inputs", "times", "signals")
        )
        signals = dict(zip(surrogate.signal_names, values.transpose(2, 0, 1), strict=True))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", OutOfRangeWarning)
            states = surrogate.predict(
                inputs, times, signals=signals, **how, out_of_range=policy, problem=problem, tolerance=options.tolerance
            )
        for warning in caught:
            if isinstance(warning.message, OutOfRangeWarning):  # said once, for the whole table
                reason = str(warning.message).partition("trained range: ")[2]
                outside += [(block[row], reason) for row in warning.message.rows]
            else:
                warnings.warn(warning.message, stacklevel=1)
        solved += len(surrogate.handed_over)
        if options.error:
            bounds = surrogate.error(inputs, times, signals=signals, **how)
            bounds[surrogate.handed_over] = 0
            states = np.dstack([states, bounds])
        yield np.pad(states, ((0, 0), (0, longest - times.shape[1]), (0, 0)), constant_values=np.nan)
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


def _padded(times: np.ndarray, length: int) -> np.ndarray:
    return np.pad(times, (0, length - len(times)), constant_values=np.nan)

"""The assignment of a table's columns to the time, the inputs, the signals and the states."""

import re
from dataclasses import dataclass

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.importers.headers import name_and_unit
from data_gen.importers.series import Collection, Options, pick_column, pick_columns

_UNIT = r"[\s_]*[\[(/].*|[\s_]([munpf]?s|sec|seconds?|min|minutes?|h|hr|hours?|d|days?|yr|years?|[kMG]yr)"
_TIME_NAMES = (
    re.compile(rf"(times?|zeit|tiempo)({_UNIT})?", re.IGNORECASE),
    re.compile(rf"t({_UNIT})?"),
    re.compile(rf"(time[\s_]?stamps?|date[\s_]?time)({_UNIT})?", re.IGNORECASE),
)
_MAYBE_TIME = re.compile(rf"(T|(?i:temps|time_[a-z]+))({_UNIT})?")
_INDEX = re.compile(r"|Unnamed: 0(\.\d+)?|index|level_0|__index_level_\d__")


@dataclass(frozen=True)
class Roles:
    names: list[str]
    time: int | None
    inputs: list[int]
    states: list[int]
    signals: list[int]


def column_names(found: list[str] | None, width: int, options: Options, source: object) -> list[str]:
    # Arrays of signals were appended as columns, and already have their names.
    if found and options.signals and len(options.names) + len(options.signals) == width:
        return [*options.names, *found[len(options.names) :]] if options.names else found
    if options.names and len(options.names) != width:
        raise InputError(f"--names gives {len(options.names)} names, but {source} has {width} columns. Name them all.")
    given = list(options.names) or found or [""] * width
    return [given[index] or f"x{index}" for index in range(width)]


def check_options(first: Collection, options: Options) -> None:
    """Refuse options that the first file already shows to be wrong, before the other files are read."""
    source = first.source(0)
    names = column_names(first.names, first.values.shape[1], options, source)
    pick_columns(names, options.input_columns, source, "--input-columns")
    has_times = named_time(names, options, source) is not None or options.times or first.times is not None
    if (first.names or options.names) and not (has_times or any(map(_MAYBE_TIME.fullmatch, names))):
        raise _no_times(first, names)
    if not (options.name_column or first.labels or len(first.values) == 0):  # A melted table has no states yet.
        pick_columns(names, options.columns, source, "--columns")


def find_roles(collection: Collection, options: Options) -> Roles:
    """Give each column its role. Unless --columns is given, the states are all columns that have no other role."""
    source, width = collection.source(0), collection.values.shape[1]
    names = column_names(collection.names, width, options, source)
    inputs = pick_columns(names, options.input_columns, source, "--input-columns")
    time = find_time(collection, options, names)
    signals = pick_columns(names, options.signals, source, "--signals")
    indices = row_numbers(collection, list(options.names) or collection.names)
    taken = (time, *collection.labels, *inputs, *signals, *indices)
    states = pick_columns(names, options.columns, source, "--columns")
    states = states or [column for column in range(width) if column not in taken]
    if not states:
        raise InputError(f"{source} has no column left for the states. Check --columns and --input-columns.")
    if twice := [names[column] for column in signals if [time, *inputs, *states, *signals].count(column) > 1]:
        raise InputError(f"--signals names '{twice[0]}', which is also the time, an input or a state. Name it once.")
    return Roles(names, time, inputs, states, signals)


def row_numbers(collection: Collection, names: list[str] | None) -> list[int]:
    """Return the columns in which pandas or a spreadsheet has numbered the rows."""
    candidates = [column for column, name in enumerate(names or []) if _INDEX.fullmatch(name)]
    whole = [column for column in candidates if np.all(collection.values[:, column] % 1 == 0)]
    first = collection.values[: collection.lengths[0]]
    return [column for column in whole if len(np.unique(first[:, column])) == len(first)]


def time_by_name(names: list[str]) -> int | None:
    for pattern in _TIME_NAMES:
        found = [index for index, name in enumerate(names) if pattern.fullmatch(name)]
        if len(found) == 1:
            return found[0]
    return None


def time_unit(header: str) -> str:
    """Return the unit in the header of a column of times, such as `time [min]` or `t_ms`, or an empty string."""
    suffixed = re.fullmatch(r"(?i:times?|t|zeit|tiempo)[\s_]([^\W\d_]+)", header)
    return suffixed[1] if suffixed else name_and_unit(header)[1]


def named_time(names: list[str], options: Options, source: object) -> int | None:
    """Return the column that the options name as the time, or else the one whose name says so."""
    if options.time_column:
        return pick_column(names, options.time_column, source, "--time-column")
    return time_by_name(names)


def find_time(collection: Collection, options: Options, names: list[str]) -> int | None:
    """Return the column of times, by name or else by its values, or None if the times were given separately."""
    if collection.times is not None and not options.time_column:
        return None
    if (column := named_time(names, options, collection.source(0))) is not None:
        return column
    if collection.names or options.names:
        # A capital T is a temperature, unless it runs from zero through the same values in every trajectory.
        rising = [i for i, name in enumerate(names) if _MAYBE_TIME.fullmatch(name) and _rises(collection, i)]
        guesses = [i for i in rising if _is_shared(collection, i) and (collection.values[0, i] == 0 or "_" in names[i])]
        if len(guesses) != 1:
            raise _no_times(collection, names)
        (guess,) = guesses
        collection.doubts.append(f"the column '{names[guess]}' is taken for time. If it is not, give --time-column.")
        return guess
    return _first_as_time(collection, names)


def _first_as_time(collection: Collection, names: list[str]) -> int:
    first = min(set(range(len(names) + 1)) - set(collection.labels))
    is_table = collection.keys is not None or collection.lines is not None
    if not is_table or first == len(names) or not _rises(collection, first):
        raise _no_times(collection, names)
    counts_rows = np.all(np.diff(collection.values[: collection.lengths[0], first]) == 1)
    next_could_be = first + 1 < len(names) and _rises(collection, first + 1) and _is_shared(collection, first + 1)
    if (counts_rows and next_could_be) or np.ptp(collection.values[collection.starts, first]) > 0:
        raise _no_times(collection, names)
    if not _is_shared(collection, first):
        collection.doubts.append(
            f"the first quantity of {collection.source(0)} is taken for time, though it has no name and differs "
            "between the trajectories. If the files hold no times, give --times; "
            f"--time-column {first} confirms the guess."
        )
    return first


def _rises(collection: Collection, column: int) -> bool:
    steps = np.diff(collection.values[: collection.lengths[0], column])
    return bool(len(steps) and np.all(steps >= 0) and steps.any())


def _is_shared(collection: Collection, column: int) -> bool:
    """Return whether a column has the same values in every trajectory, as far as the shortest one goes."""
    common = collection.values[collection.starts[:, None] + np.arange(collection.lengths.min()), column]
    return bool(np.allclose(common, common[0], rtol=1e-9, atol=0))


def _no_times(collection: Collection, names: list[str]) -> InputError:
    hint = " If each row is a quantity, add --transpose." if len(names) > collection.lengths[0] > 0 else ""
    return InputError(
        f"no column of {collection.source(0)} is sure to be the time (columns: {listing(names)}). "
        f"Give --time-column COLUMN, or --times with a file, an array or log:FIRST:LAST:COUNT.{hint}"
        + " If each row is a whole run without time, give --output-columns."
        * (len(collection.lengths) == 1)
    )

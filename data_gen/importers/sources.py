"""Choosing the importer for what the user named, and attaching times and inputs from separate files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from data_gen.errors import InputError, listing
from data_gen.importers.arrays import holds_arrays
from data_gen.importers.codes import is_codes, read_codes
from data_gen.importers.from_arrays import read_array_file, read_times, separate_array
from data_gen.importers.from_tables import (
    natural_order,
    read_long_table,
    read_table_files,
    read_whole,
    trajectory_column,
)
from data_gen.importers.series import Collection, Options
from data_gen.importers.table import Table

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".out", ".tab", ".asc", ".prn", ".data")


def read_sources(sources: Sequence[Path], options: Options) -> Collection:
    files, skipped = _expand(sources, options)
    if all(map(holds_arrays, files)):
        _refuse(options, "arrays", "transpose", "trajectory_column")
        collection = _join([_read_arrays(file, options) for file in files])
    elif any(map(holds_arrays, files)):
        raise InputError(
            f"{listing(files)} mix arrays and text tables. Name one kind, and the other with --times or --inputs."
        )
    else:
        _refuse(options, "text tables", "states", "time_axis", "trajectory_axis")
        if len(files) == 1 or options.trajectory_column:
            collection = _join([read_long_table(file, options) for file in files])
        else:
            collection = read_table_files(files, options)
        collection.times = read_times(options.times, options.dialect) if options.times else None
    if options.inputs and collection.inputs is None:
        _attach_inputs(collection, options.inputs, options)
    if skipped:
        collection.notes.append(f"files left out: {listing(path.name for path in skipped)}")
    return collection


def _refuse(options: Options, kind: str, *names: str) -> None:
    for name in names:
        if getattr(options, name) is not None and getattr(options, name) is not False:
            raise InputError(f"--{name.replace('_', '-')} means nothing for {kind}. Leave it out.")


def _expand(sources: Sequence[Path], options: Options) -> tuple[list[Path], list[Path]]:
    """The files to read, and those of a folder that are not read."""
    separate = {
        Path(spec).resolve()
        for given in (options.times, options.inputs)
        if given
        for spec in (given, given.rpartition(":")[0])
    }
    files, skipped = [], []
    for source in sources:
        if not source.exists():
            raise InputError(f"there is no file or folder {source}. Check the path.")
        found = [source]
        if source.is_dir():
            found = sorted(
                (p for p in source.iterdir() if p.is_file() and not p.name.startswith(".")), key=natural_order
            )
        found = [path for path in found if path.resolve() not in separate or sources == [path]]
        if source.is_dir():
            tables = [
                p for p in found if p.suffix.lower() in TEXT_SUFFIXES and p.stem.lower() not in ("readme", "license")
            ]
            usable = tables or [path for path in found if holds_arrays(path)]
            skipped += [path for path in found if path not in usable]
            found = usable
        files += found
    if not files:
        raise InputError(
            f"{listing(sources)} holds no tables ({' '.join(TEXT_SUFFIXES)}) or arrays. Name the files themselves."
        )
    return files, skipped


def _read_arrays(file: Path, options: Options) -> Collection:
    if options.states or not is_codes(file):
        return read_array_file(file, options)
    collection = read_codes(file)
    if options.times:
        collection.times = read_times(options.times, options.dialect)
    return collection


def _join(parts: list[Collection]) -> Collection:
    """Several files of many trajectories each."""
    whole = parts[0]
    for part in parts[1:]:
        layouts = [
            (
                c.names,
                c.series[0].values.shape[1],
                c.labels,
                c.splits is None,
                c.inputs is None or c.inputs.shape[1:],
            )
            for c in (whole, part)
        ]
        if layouts[0] != layouts[1] or whole.splits or not np.array_equal(whole.times, part.times):  # type: ignore[arg-type]
            raise InputError(
                f"{part.series[0].source} and {whole.series[0].source} differ in their columns, times or inputs, "
                "or have splits of their own. Import them apart."
            )
        whole.series += part.series
        whole.notes += part.notes
        if whole.inputs is not None and part.inputs is not None:
            whole.inputs = np.concatenate([whole.inputs, part.inputs])
    return whole


def _attach_inputs(collection: Collection, spec: str, options: Options) -> None:
    """A table's rows are matched by its trajectory column or by file name if it has such, and else by order."""
    if stored := separate_array(spec):
        collection.inputs = stored.read()
        return
    table = Table(Path(spec), options.dialect)
    named = table.names and (not options.trajectory_column or options.trajectory_column in table.names)
    column = trajectory_column(table, options) if named else None
    if column is None and table.starts_with_text():
        column = 0
    whole = read_whole(table, column)
    collection.inputs, labels = whole.numbers(without=column), whole.labels
    collection.input_names = table.names and [name for index, name in enumerate(table.names) if index != column]
    if column is None or collection.series[0].label is None:
        collection.notes.append(f"{spec}: its rows are matched to the trajectories in order")
        return
    rows = {label: row for row, label in enumerate(labels)}
    if len(rows) < len(labels):
        raise InputError(f"{spec} names the trajectory '{max(labels, key=labels.count)}' twice. Remove one row.")
    order = []
    for series in collection.series:
        keys = [key for key in (series.label, Path(str(series.label)).stem) if key in rows]
        if not keys:
            raise InputError(
                f"{spec} has no row for the trajectory '{series.label}' (found: {listing(labels)}). Add one."
            )
        order.append(rows[keys[0]])
    collection.inputs = collection.inputs[order]

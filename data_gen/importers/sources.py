"""The entry point of an import, which chooses the reader and attaches times and inputs from separate files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.importers import converted
from data_gen.importers.arrays import holds_arrays, list_arrays
from data_gen.importers.assemble import MIN_TRAJECTORIES
from data_gen.importers.beside import read_times
from data_gen.importers.codes import is_codes, read_codes
from data_gen.importers.folders import find_runs
from data_gen.importers.from_arrays import read_array_file
from data_gen.importers.from_tables import joined_tables, read_long_table, read_runs
from data_gen.importers.pairing import attach_inputs, inputs_from_names, read_inputs
from data_gen.importers.roles import check_options
from data_gen.importers.series import Collection, Options, joined
from data_gen.importers.whole import check_text_size


def read_sources(sources: Sequence[Path], options: Options) -> Collection:
    """Read the files and folders that a user named into one collection. The quick checks come before any reading."""
    runs, skipped = find_runs(sources, options)
    files = [path for paths in runs.values() for path in paths]
    kinds = {holds_arrays(path) for path in {path.suffix: path for path in files}.values()}
    if len(kinds) > 1:
        raise InputError(
            f"{listing(files)} mix arrays and tables. Name one kind, and the other with --times or --inputs."
        )
    if options.match and not options.inputs:
        raise InputError("--match pairs the rows of --inputs with the trajectories. Give both, or neither.")
    if options.name_pattern and len(runs) > 1:
        inputs_from_names(list(runs), options.name_pattern)
    are_arrays = kinds == {True}
    given = None
    if options.inputs:
        named = {name.strip(" /") for name in options.inputs.split(",")}
        if not (are_arrays and named.issubset(list_arrays(files[0]))):  # Such arrays are read with the states.
            given = read_inputs(options.inputs, options)
    collection = _from_arrays(runs, options) if are_arrays else _from_tables(runs, files, options)
    if given:
        attach_inputs(collection, given, options)
    if options.name_pattern:
        _add_inputs_from_names(collection, options.name_pattern)
    if skipped:
        collection.notes.append(f"left out: {listing(path.name for path in skipped)}")
    return collection


def _from_tables(runs: dict[str, list[Path]], files: list[Path], options: Options) -> Collection:
    _refuse(options, "tables", "states", "time_axis", "trajectory_axis", "stack")
    check_text_size(files)
    times = read_times(options.times, options.dialect) if options.times else None
    is_book = len(files) == 1 and converted.is_excel(files[0]) and not options.dialect.sheet
    if is_book and len(sheets := converted.filled_sheets(files[0])) >= MIN_TRAJECTORIES:
        collection = read_runs(dict.fromkeys(sheets, files), options, times, by_sheet=True)
    elif len(files) == 1 or options.trajectory_column:
        collection = joined_tables([read_long_table(file, options) for file in files])
    else:
        collection = read_runs(runs, options, times)
    collection.times = times
    return collection


def _from_arrays(runs: dict[str, list[Path]], options: Options) -> Collection:
    _refuse(options, "arrays", "transpose", "trajectory_column", "name_column")
    parts: list[Collection] = []
    for key, (file, *more) in runs.items():
        if more:
            raise InputError(
                f"{key} holds several files of arrays ({listing(p.name for p in [file, *more])}). Name one with --file."
            )
        if options.states or not is_codes(file):
            parts.append(read_array_file(file, options, among_many=len(runs) >= MIN_TRAJECTORIES))
        else:
            parts.append(read_codes(file))
            if options.times:
                parts[-1].times = read_times(options.times, options.dialect)
        if len(parts) == 1:
            check_options(parts[0], options)
    return joined(parts)


def _add_inputs_from_names(collection: Collection, pattern: str) -> None:
    if collection.keys is None:
        raise InputError("--name-pattern needs a file, folder or label for each trajectory. Give --inputs instead.")
    values, names = inputs_from_names(collection.keys, pattern)
    if (earlier := collection.inputs) is not None and earlier.ndim == 2 and len(earlier) == len(values):
        names = [*(collection.input_names or (f"p{index + 1}" for index in range(earlier.shape[1]))), *names]
        values = np.hstack([earlier, values])
    elif earlier is not None:
        return  # `assemble` refuses inputs of that shape.
    collection.inputs, collection.input_names = values, names


def _refuse(options: Options, kind: str, *names: str) -> None:
    for name in names:
        if getattr(options, name) is not None and getattr(options, name) is not False:
            raise InputError(f"--{name.replace('_', '-')} means nothing for {kind}. Leave it out.")

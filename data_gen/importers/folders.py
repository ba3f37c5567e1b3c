"""The search for each run's files among the files and folders that a user names."""

from collections.abc import Sequence
from pathlib import Path

from data_gen.base.errors import InputError, listing
from data_gen.importers import converted
from data_gen.importers.arrays import holds_arrays
from data_gen.importers.series import Options, natural_order

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".out", ".tab", ".asc", ".prn", ".data", *converted.SUFFIXES)


def find_runs(sources: Sequence[Path], options: Options) -> tuple[dict[str, list[Path]], list[Path]]:
    """Return each run's files by its path, in natural order, and the skipped files. A "run" may be a set of arrays."""
    separate = _named_by_options(options)
    runs: dict[str, list[Path]] = {}
    skipped: list[Path] = []
    for source in sources:
        if not source.exists():
            raise InputError(f"there is no file or folder {source}. Check the path.")
        if source.is_file():
            if len(sources) == 1 or source.resolve() not in separate:
                runs[str(source)] = [source]
            continue
        entries = [path for path in _visible(source) if path.resolve() not in separate]
        if options.file:
            found = _by_pattern(source, entries, options.file, separate, may_be_one_run=len(sources) > 1)
        else:
            found = _by_kind(entries, separate)
        used = {path for paths in found.values() for path in paths} | set(map(Path, found))
        used |= {parent for path in used for parent in path.parents if parent.parent == source}
        runs |= found
        skipped += [path for path in entries if path not in used]
    if not runs:
        raise InputError(
            f"{listing(sources)} holds no tables ({' '.join(TABLE_SUFFIXES)}) or arrays. "
            "Name the files themselves, or the file in each run's folder with --file."
        )
    return dict(sorted(runs.items(), key=lambda item: natural_order(item[0]))), skipped


def _named_by_options(options: Options) -> set[Path]:
    """Return the files of --times and --inputs, which are not runs. Each option may be FILE or FILE:NAME."""
    specs = [option for option in (options.times, options.inputs) if option]
    specs += [spec.rpartition(":")[0] for spec in specs if ":" in spec]
    return {Path(spec).resolve() for spec in specs}


def _by_pattern(
    source: Path, entries: list[Path], pattern: str, separate: set[Path], may_be_one_run: bool
) -> dict[str, list[Path]]:
    """Find runs with --file: the folder is one run, or else each folder in it is, or else each file that matches."""
    if may_be_one_run and (one := _named_in([source], pattern, separate)):
        return one
    folders = [path for path in entries if path.is_dir()]
    found = _named_in(folders, pattern, separate) or _each(_fitting(source, pattern, separate))
    if not found:
        raise InputError(f"--file {pattern} fits nothing in {source} or its folders. Check it.")
    return found


def _by_kind(entries: list[Path], separate: set[Path]) -> dict[str, list[Path]]:
    """Take either the files or the folders for the runs, whichever there are more of."""
    files, folders = _usable(entries), [path for path in entries if path.is_dir()]
    if len(folders) > len(files) and (in_folders := _one_in_each(folders, separate)):
        return in_folders
    return _each(files)


def _visible(folder: Path) -> list[Path]:
    return sorted((path for path in folder.iterdir() if not path.name.startswith((".", "~$"))), key=natural_order)


def _usable(entries: list[Path]) -> list[Path]:
    files = [path for path in entries if path.is_file()]
    tables = [p for p in files if p.suffix.lower() in TABLE_SUFFIXES and p.stem.lower() not in ("readme", "license")]
    return tables or [path for path in files if holds_arrays(path)]


def _each(files: list[Path]) -> dict[str, list[Path]]:
    return {str(path): [path] for path in files}


def _fitting(folder: Path, pattern: str, separate: set[Path]) -> list[Path]:
    try:
        found = [path for part in pattern.split(",") for path in sorted(folder.glob(part), key=natural_order)]
    except (ValueError, NotImplementedError):
        raise InputError(f"--file {pattern} is no path inside a run's folder. Give one such as 'out/*.csv'.") from None
    return [path for path in found if path.is_file() and path.resolve() not in separate]


def _named_in(folders: list[Path], pattern: str, separate: set[Path]) -> dict[str, list[Path]]:
    return {str(folder): files for folder in folders if (files := _fitting(folder, pattern, separate))}


def _one_in_each(folders: list[Path], separate: set[Path]) -> dict[str, list[Path]]:
    runs: dict[str, list[Path]] = {}
    for folder in folders:
        files = _usable([path for path in _visible(folder) if path.resolve() not in separate])
        if len(files) > 1:
            raise InputError(
                f"{folder} holds {listing(path.name for path in files)}. Name the states' file or files with --file."
            )
        runs |= _each(files)
    return runs

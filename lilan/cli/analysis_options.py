"""The options and the output that `lilan sensitivity` and `lilan infer` share."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from data_gen.base.display import view_of
from data_gen.base.errors import InputError
from data_gen.base.files import make_folder
from data_gen.importers.columns import Columns
from lilan.analysis.history_table import open_history_table
from lilan.cli.options import add_surrogate, dialect, open_surrogate
from lilan.surrogate.solver import Solver
from lilan.tables import markdown


def add_model(parser: ArgumentParser) -> None:
    add_surrogate(parser, optional=True)
    parser.add_argument("--solver", metavar="PROBLEM", help="in place of a surrogate: FILE.py:NAME or a built-in name")


def add_analysis_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--signals",
        type=Path,
        metavar="TABLE",
        help="the history of the signals, with a row for each time",
    )
    add("--fixed", nargs="+", action="extend", default=[], metavar="INPUT=VALUE", help="inputs that do not vary")
    add("-o", "--output", type=Path, required=True, help="folder")
    add("--seed", type=int, default=0, help="default: 0")
    add("--overwrite", action="store_true", help="replace an earlier result in that folder")


def open_model(options: Namespace) -> Any:
    if (options.surrogate is None) == (options.solver is None):
        raise InputError("there must be one model. Give a surrogate, or else --solver FILE.py:NAME.")
    return open_surrogate(options) if options.solver is None else Solver(options.solver)


def open_signals(options: Namespace, model: Any) -> Columns | Path | None:
    """Read the table of --signals in the dialect of the options. A model without signals refuses it later."""
    names = getattr(model, "signal_names", None)
    if options.signals and names:
        return open_history_table(options.signals, names, dialect(options))
    return options.signals


def write_result(result: Any, folder: Path, files: Sequence[str]) -> None:
    """Write a result's files, and print its tables and remarks. Its cautions have already been shown as warnings."""
    result.write(folder)
    view = view_of(result)
    print(*map(markdown, view.tables.values()), *view.remarks, f"Files in {folder}: {', '.join(files)}", sep="\n")


def by_name(pairs: Sequence[str], flag: str, example: str) -> dict[str, str]:
    found = {}
    for pair in pairs:
        name, _, value = pair.rpartition("=")
        if not name or not value or name in found:
            raise InputError(f"cannot read {flag} {pair}. Write each NAME=VALUE once, as in {example}.")
        found[name] = value
    return found


def free_folder(options: Namespace, files: Sequence[str]) -> Path:
    """Create the output folder, and refuse to overwrite an earlier result before any time is spent."""
    for name in files:
        if (options.output / name).exists() and not options.overwrite:
            raise InputError(f"{options.output / name} exists. Choose another folder with -o, or pass --overwrite.")
    return make_folder(options.output, "-o DIR")

"""Turn your own files into a data set, split by trajectory.

Reads arrays in HDF5 (the CODES layout needs no options), NetCDF, .npy, .npz and .mat, and tables in text, Parquet and
xlsx: one file, folder or sheet for each trajectory, one long table, or a plain table with a row of inputs and outputs
for each run. A column is a name, or a position counted from 0. Lists are comma-separated, and may hold ranges such as
2-5 or FIRST:LAST.
"""

import csv
import shlex
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from data_gen.base.errors import InputError
from data_gen.base.files import make_folder
from data_gen.importers.assemble import assemble
from data_gen.importers.series import Options
from data_gen.importers.sources import read_sources
from data_gen.importers.steady import write_steady
from data_gen.importers.steady_table import is_steady_table, read_steady_table
from data_gen.sets.dataset import write_dataset
from lilan.cli.options import TIMES_HELP, add_dialect, dialect


def _names(text: str) -> list[str]:
    return [name.strip() for name in next(csv.reader([text]), [])]


def shares(text: str) -> tuple[float, float]:
    val, test = map(float, text.split(","))
    if not (val > 0 and test > 0 and val + test < 1):
        raise ValueError(text)
    return val, test


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments of `lilan import`, which include one for each field of `Options`."""
    add = parser.add_argument
    add_column, add_list = partial(add, metavar="COLUMN"), partial(add, type=_names, default=[], metavar="LIST")
    add("sources", nargs="+", type=Path, metavar="SOURCE", help="files or folders")
    add("-o", "--output", type=Path, required=True, help="the HDF5 file to write")
    add("--overwrite", action="store_true", help="replace that file if it exists")
    add("--states", metavar="LIST", help="the array of states, or one for each state or time; * stands for any text")
    add("--stack", choices=["states", "times"], help="which of those two, where the shapes do not tell")
    add("--one-per-file", action="store_true", help="each file of arrays is one trajectory")
    add("--file", metavar="LIST", help="the file or files in each run's folder, such as 'probes/0/*'")
    add("--times", help=f"an array of the source, {TIMES_HELP}")
    add("--inputs", help="arrays of the source, a file or FILE:ARRAY (default: the varying part of the initial state)")
    add_column("--match", help="the column of --inputs that names each trajectory, or the word order")
    add("--name-pattern", metavar="TEXT", help="inputs in the names of the files or folders, such as 'T{T}_p{p}.csv'")
    add("--time-axis", type=int, metavar="AXIS", help="default: the one so named or as long as the times, or 1")
    add("--trajectory-axis", type=int, metavar="AXIS", help="default: the one so named, or the first other axis")
    add_column("--time-column", help="default: the one called time or t, or the first of a table with no header")
    add_column(
        "--trajectory-column",
        help="one or more, of a long table (default: the one called trajectory, run, case or id, or the inputs)",
    )
    add_column("--name-column", help="of a melted table: the one that names each row's quantity")
    add_list("--input-columns", help="columns that hold a trajectory's parameters")
    add_list("--output-columns", help="of a plain table without time, whose other columns are by default the inputs")
    add_list("--signals", help="columns or arrays of conditions that change in time")
    record_help = "the trajectories are measured records with unknown starts (default: if there are fewer than 4)"
    add("--record", action=BooleanOptionalAction, help=record_help)
    add("--initial-inputs", action="store_true", help="add the varying part of the initial state to the given inputs")
    add_list("--columns", help="the columns to keep as states (default: all others)")
    add_list("--names", help="a name for every column of the source")
    add_list("--input-names", help="a name for every input")
    add("--transpose", action="store_true", help="each row of a table is a quantity, and each column a time")
    add("--sort-times", action="store_true", help="sort each trajectory's rows by time")
    add("--repeated-times", choices=["first", "last"], help="the row to keep where a time is written twice")
    split_help = "the held-out shares (default: 0.1,0.1; few runs are all trained on)"
    add("--split", type=shares, metavar="VAL,TEST", help=split_help)
    add("--seed", type=int, default=0, help="of the split")
    add_dialect(parser)


def run(options: Namespace) -> None:
    """Read the sources, write their data set, and print how they were understood."""
    output = options.output
    if output.exists() and (not options.overwrite or any(p.exists() and output.samefile(p) for p in options.sources)):
        raise InputError(f"{output} exists. Choose another file with -o, or pass --overwrite if it is not a source.")
    if options.seed < 0 or (options.times and options.time_column):
        raise InputError("give a --seed of 0 or more, and only one of --times and --time-column.")
    given: dict[str, Any] = vars(options) | {"dialect": dialect(options)}
    chosen = Options(**{field.name: given[field.name] for field in fields(Options)})
    make_folder(output.parent, "-o FILE")
    if is_steady_table(options.sources, chosen):
        runs, notes = read_steady_table(options.sources, chosen)
        notes += write_steady(output, runs, chosen)
    else:
        header, splits, notes = assemble(read_sources(options.sources, chosen), chosen)
        write_dataset(output, header, splits)
    print(*notes, sep="\n")
    print(f"Wrote {output}. Train with: lilan train problem=data {shlex.quote(f'data.path={output}')}")

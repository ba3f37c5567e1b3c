"""Find which inputs a quantity depends on: Sobol's first-order and total indices, with their 95 % intervals."""

from argparse import ArgumentParser, Namespace
from collections.abc import Collection
from contextlib import suppress

from data_gen.base.errors import InputError
from data_gen.importers.beside import read_times
from lilan.analysis.sensitivity import FILES, sensitivity
from lilan.cli.analysis_options import add_analysis_options, free_folder
from lilan.cli.saved import add_surrogate, open_surrogate
from lilan.cli.text_options import TIMES_HELP, add_dialect, dialect
from lilan.tables import markdown


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add_surrogate(parser)
    add("quantity", help="front_time, or a state's name")
    add("--fixed", nargs="+", action="extend", default=[], metavar="INPUT=VALUE", help="inputs that do not vary")
    add("--times", nargs="+", help=f"of a state: {TIMES_HELP} (default: the training times)")
    add_analysis_options(parser)
    add_dialect(parser)


def run(options: Namespace) -> None:
    surrogate = open_surrogate(options)
    fixed = dict(_name_and_value(pair, getattr(surrogate._metadata, "choices", ())) for pair in options.fixed)
    times = read_times(" ".join(options.times), dialect(options)) if options.times else None
    folder = free_folder(options, FILES)
    found = sensitivity(surrogate, options.quantity, times=times, fixed=fixed, seed=options.seed)
    found.write(folder)
    print(f"{markdown(found.ranking())}\nFiles in {folder}: {', '.join(FILES)}")


def _name_and_value(pair: str, choices: Collection[str]) -> tuple[str, float | str]:
    name, _, value = pair.rpartition("=")
    if name in choices:
        return name, value
    with suppress(ValueError):
        if name:
            return name, float(value)
    raise InputError(f"cannot read --fixed {pair}. Write INPUT=NUMBER, as in T=1400.")

"""The options that several commands share: for Hydra's configs, for text tables and for a saved surrogate."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import lilan
from data_gen.importers.table import Dialect
from lilan.jobs.search_path import DIR, NAME

TIMES_HELP = "a file, FILE:ARRAY, numbers such as 0,0.5,1, lin:FIRST:LAST:COUNT or log:FIRST:LAST:COUNT"


def add_config_flags(parser: ArgumentParser) -> None:
    folder_help = "a folder of your own configs, which is searched first"
    flags = ("-cd", "--config-dir", "-cp", "--config-path")
    parser.add_argument(*flags, action="append", default=[], metavar="DIR", help=folder_help)
    parser.add_argument("-cn", "--config-name", metavar="NAME", help="the primary config, such as a run's config.yaml")


def overrides_of(options: Namespace) -> list[str]:
    named = [f"{NAME}{options.config_name}"] if options.config_name else []
    return [*(f"{DIR}{folder}" for folder in options.config_dir), *named, *options.overrides]


def add_dialect(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--encoding", help="of text that is neither UTF-8 nor UTF-16, such as cp1252")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, where a file does not show it")
    add("--sheet", help="of an Excel workbook that has several")


def dialect(options: Namespace) -> Dialect:
    return Dialect(options.encoding, options.decimal, options.sheet)


def add_surrogate(parser: ArgumentParser, optional: bool = False) -> None:
    add = parser.add_argument
    add("surrogate", type=Path, nargs="?" if optional else None, help="a surrogate's file or a run's folder")
    add("--network", metavar="FILE.py:NAME", help="the class that baseline=custom was trained with")


def open_surrogate(options: Namespace) -> Any:
    if options.network is None:
        return lilan.load(options.surrogate)
    from lilan.nets.own import load_network  # It imports torch, which prediction does not otherwise need.

    return lilan.load(options.surrogate, load_network(options.network))


def surrogate_folder(options: Namespace) -> Path:
    return options.surrogate if options.surrogate.is_dir() else options.surrogate.parent

"""The arguments that name a saved surrogate."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from lilan.surrogate.load import load


def add_surrogate(parser: ArgumentParser, optional: bool = False) -> None:
    add = parser.add_argument
    add("surrogate", type=Path, nargs="?" if optional else None, help="a surrogate's file or a run's folder")
    add("--network", metavar="FILE.py:NAME", help="the class that baseline=custom was trained with")


def open_surrogate(options: Namespace) -> Any:
    if options.network is None:
        return load(options.surrogate)
    from lilan.nets.own import load_network  # It imports torch, which prediction does not otherwise need.

    return load(options.surrogate, load_network(options.network))


def surrogate_folder(options: Namespace) -> Path:
    return options.surrogate if options.surrogate.is_dir() else options.surrogate.parent

"""What `lilan sensitivity` and `lilan infer` share."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path

from data_gen.base.errors import InputError
from data_gen.base.files import make_folder


def add_analysis_options(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, required=True, help="folder")
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result in that folder")


def free_folder(options: Namespace, files: Sequence[str]) -> Path:
    """Checked before any time is spent."""
    for name in files:
        if (options.output / name).exists() and not options.overwrite:
            raise InputError(f"{options.output / name} exists. Choose another folder with -o, or pass --overwrite.")
    return make_folder(options.output, "-o DIR")

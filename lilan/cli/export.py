"""Write a surrogate or a stepper as dependency-free C with a Fortran module, or as an ONNX model."""

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from pathlib import Path

from data_gen.errors import InputError
from data_gen.files import make_folder, write_file
from lilan.cli.saved import add_surrogate, open_surrogate
from lilan.native.export import c_files
from lilan.surrogate.stepper import Stepper


def add_arguments(parser: ArgumentParser) -> None:
    add_surrogate(parser)
    parser.add_argument("--format", choices=["c", "onnx"], default="c")
    parser.add_argument("-o", "--output", type=Path, required=True, help="folder")
    parser.add_argument(
        "--prefix", help="of the C and Fortran names, so that several surrogates link together (default: lilan)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace files that differ")


def run(options: Namespace) -> None:
    surrogate = open_surrogate(options)
    files: Mapping[str, bytes]
    if options.format == "c":
        texts = c_files(surrogate._metadata, surrogate._weights, "lilan" if options.prefix is None else options.prefix)
        files = {name: text.encode() for name, text in texts.items()}
    elif isinstance(surrogate, Stepper):
        raise InputError("a stepper loops over substeps and species, and has no ONNX form. Use --format c.")
    elif options.prefix:
        raise InputError("--prefix names C functions, and an ONNX model has none. Leave it out.")
    else:
        from lilan.surrogate.onnx_export import onnx_model

        files = {"surrogate.onnx": onnx_model(surrogate)}
    folder = make_folder(options.output, "-o DIR")
    for name, content in files.items():
        if (folder / name).exists() and (folder / name).read_bytes() != content and not options.overwrite:
            raise InputError(f"{folder / name} exists and differs. Choose another folder, or pass --overwrite.")
    for name, content in files.items():
        write_file(folder / name, content)
    print(f"Files in {folder}: {', '.join(files)}")

"""The `lilan` command."""

import argparse
import errno
import importlib
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import lilan
from data_gen.base.errors import USER_CODE_NOTE, InputError, SimulatorFailed, Stopped, sentence
from data_gen.base.installation import REMEDY, MissingLibrary, has_library
from lilan.console import show_progress

COMMANDS = {
    "train": "train a surrogate, or with -m a sweep of them",
    "generate": "solve a problem into a data set",
    "import": "turn your own files into a data set",
    "predict": "predict from a table of inputs",
    "evaluate": "score a surrogate on a data set",
    "sensitivity": "find which inputs a quantity depends on",
    "infer": "find what measurements say about the inputs",
    "export": "write a surrogate or a solver as C and Fortran, as an FMU, for OpenFOAM, or as ONNX",
    "benchmark": "time a surrogate against solvers at equal error",
    "study": "run a study of the paper",
    "dashboard": "serve TensorBoard for the runs in a folder",
}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Bad input and failures of the system become one line of error."""
    if arguments is None:
        arguments = sys.argv[1:]
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # A redirected stream on Windows has no Greek letters.
    name, *rest = arguments or ["--help"]
    if name in ("-h", "--help"):
        print("usage: lilan COMMAND ...\n", *(f"  {command:<13}{text}" for command, text in COMMANDS.items()), sep="\n")
        if not has_library("torch"):
            print("\nThis install is for prediction, so only predict and export work. The others need the full one.")
            print(REMEDY)
        return 0
    if name == "--version":
        print(f"lilan {lilan.__version__}")
        return 0
    show_progress()
    try:
        if name not in COMMANDS:
            raise InputError(f"there is no command '{name}'. Choose from {', '.join(COMMANDS)}.")
        try:
            command = importlib.import_module(f"lilan.cli.{'import_' if name == 'import' else name}")
        except MissingLibrary as missing:
            refusal = MissingLibrary.of(str(missing.name), f"`lilan {name}`")
            if {"-h", "--help"}.isdisjoint(rest):
                raise refusal from None
            print(f"usage: lilan {name} ...\n\n{sentence(COMMANDS[name])}.\n{refusal}")
            return 0
        parser = Parser(
            f"lilan {name}", description=command.__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        command.add_arguments(parser)
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            command.run(parser.parse_intermixed_args(rest))
    except InputError as error:
        return _fail(str(error))
    except SimulatorFailed as error:  # Its message holds a traceback, so its line breaks are kept.
        print("error:", error, file=sys.stderr)
        return 1
    except Stopped as stop:
        return _fail(str(stop), 128 + stop.number)
    except KeyboardInterrupt:
        return _fail("interrupted. Finished files and solves are kept.", 130)
    except MemoryError:
        return _fail("out of memory. Use fewer trajectories or times, or a machine with more.")
    except OSError as error:
        if error.errno is None or any(note.startswith(USER_CODE_NOTE) for note in getattr(error, "__notes__", ())):
            raise
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            remedy = "Free some space and run again; earlier files are intact."
        else:
            remedy = "Check the path and its permissions."
        return _fail(f"{error.filename or 'a file operation failed'}: {error.strerror}. {remedy}")
    return 0


def _fail(message: str, status: int = 1) -> int:
    print("error:", " ".join(message.splitlines()), file=sys.stderr)
    return status


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print("warning:", message, file=sys.stderr)

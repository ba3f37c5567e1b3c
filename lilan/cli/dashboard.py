"""Serve live curves, plots and a comparison of hyperparameters with TensorBoard, to this machine only."""

import time
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from pathlib import Path

from tensorboard import program

from data_gen.base.errors import InputError, first_line


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", nargs="?", type=Path, default=Path("runs"), help="a run, or a folder of runs (default: runs)")
    add("--port", type=int, help="default: the first free one from 6006")


def run(options: Namespace) -> None:
    """Serve TensorBoard on the loopback address until Ctrl-C."""
    if not options.folder.is_dir():
        raise InputError(f"there is no folder {options.folder}. Train first, or name the folder that holds the runs.")
    if not 0 <= (options.port or 0) <= 65535:
        raise InputError(f"--port {options.port} is impossible. Choose one up to 65535.")
    board = program.TensorBoard()
    board.configure(logdir=str(options.folder.resolve()), host="127.0.0.1", port=options.port, load_fast="false")
    try:
        # A run validates only a few dozen times, so TensorBoard's smoothing would lag far behind its curves.
        print(f"Dashboard at {board.launch()}?smoothing=0 (Ctrl-C stops it)", flush=True)
    except program.TensorBoardServerException as error:
        raise InputError(f"{first_line(error)}. Choose another with --port.") from None
    with suppress(KeyboardInterrupt):
        while True:  # On Windows, Ctrl-C interrupts a sleep, but not a wait for a lock or an event.
            time.sleep(60)

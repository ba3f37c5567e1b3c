"""Score a surrogate on a data set, and write report.html and metrics.json."""

import json
import logging
import tempfile
from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

from data_gen.dataset import SPLITS
from data_gen.errors import InputError, listing
from data_gen.files import make_folder, write_file
from data_gen.importers.codes import open_any
from lilan.evaluation.metrics import evaluate
from lilan.evaluation.report import write_report
from lilan.surrogate.surrogate import load


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("surrogate", type=Path, help="a surrogate's file or a run's folder")
    parser.add_argument("data", type=Path, help="a data set, or a CODES file")
    parser.add_argument("--split", choices=SPLITS, default="test")
    parser.add_argument(
        "-o", "--output", type=Path, help="folder (default: evaluation-DATA-SPLIT beside the surrogate)"
    )


def run(options: Namespace) -> None:
    surrogate = load(options.surrogate)
    metadata = surrogate._metadata
    home = options.surrogate if options.surrogate.is_dir() else options.surrogate.parent
    folder = options.output or home / f"evaluation-{options.data.stem}-{options.split}"
    if (folder / "config.yaml").exists():
        raise InputError(f"{folder} holds a run, whose report would be overwritten. Choose another folder with -o.")
    outside = 0

    with tempfile.TemporaryDirectory() as scratch:
        data = open_any(options.data, Path(scratch))
        for kind in ("input", "state"):
            found, wanted = (getattr(holder, f"{kind}_names") for holder in (data.header, surrogate))
            if found != wanted:
                raise InputError(
                    f"{options.data} has the {kind}s {listing(found)}, but the surrogate has {listing(wanted)}. "
                    "Import the data with the same columns, in the same order."
                )

        def predict(inputs: np.ndarray, times: np.ndarray) -> np.ndarray:
            return surrogate.predict(inputs, times, backend="torch", out_of_range="ignore")

        for block in data.blocks(options.split):
            outside += int(surrogate.out_of_range(block.inputs, block.filled_times).sum())
        evaluation = evaluate(predict, data, options.split, metadata.scaling.totals)

    if outside:
        logging.getLogger("lilan").warning("%d of the trajectories lie outside the trained range.", outside)
    make_folder(folder, "-o DIR")
    write_report(folder / "report.html", f"{options.surrogate} on {options.data.name}", metadata, evaluation)
    write_file(folder / "metrics.json", json.dumps(evaluation.metrics, indent=2) + "\n")
    print(*(f"{name}: {value:.3e}" for name, value in evaluation.metrics.items()), sep="\n")
    print(f"Files in {folder}: report.html, metrics.json")

"""Score a surrogate on a data set, and write report.html and metrics.json."""

import json
import logging
import tempfile
from argparse import ArgumentParser, Namespace
from pathlib import Path

from data_gen.base.errors import InputError, listing
from data_gen.base.files import make_folder, write_file
from data_gen.importers.codes import open_any
from data_gen.sets.dataset import RECORD, SPLITS, DataSet
from data_gen.sets.records import read_stretches
from data_gen.sets.views import MergedSplits
from lilan.cli.options import add_surrogate, open_surrogate, surrogate_folder
from lilan.evaluation.page import Page
from lilan.evaluation.records import score_record
from lilan.evaluation.report import Scores, score
from lilan.evaluation.signals import flagged_runs, score_histories
from lilan.steppers.evaluation.metrics import evaluate_steps
from lilan.steppers.evaluation.report import step_page
from lilan.steppers.surrogate.stepper import Stepper, contents_of
from lilan.surrogate.scalars import over_time
from lilan.surrogate.signals.surrogate import DrivenSurrogate
from lilan.surrogate.surrogate import Surrogate, metadata_of

log = logging.getLogger("lilan")


def add_arguments(parser: ArgumentParser) -> None:
    add_surrogate(parser)
    parser.add_argument("data", type=Path, help="a data set, or a CODES file")
    parser.add_argument("--split", choices=SPLITS, default="test")
    parser.add_argument(
        "-o", "--output", type=Path, help="folder (default: evaluation-DATA-SPLIT beside the surrogate)"
    )


def run(options: Namespace) -> None:
    """Score a surrogate or a stepper on one split of a data set, and write and print the result."""
    surrogate = open_surrogate(options)
    folder = options.output or surrogate_folder(options) / f"evaluation-{options.data.stem}-{options.split}"
    if (folder / "config.yaml").exists():
        raise InputError(f"{folder} holds a run, whose report would be overwritten. Choose another folder with -o.")

    with tempfile.TemporaryDirectory() as scratch:
        data = open_any(options.data, Path(scratch))
        if isinstance(surrogate, Stepper):
            page = _score_stepper(surrogate, data, options)
        else:
            page = _score_surrogate(over_time(surrogate), data, options)
    make_folder(folder, "-o DIR")
    page.write(folder / "report.html", f"{options.surrogate} on {options.data.name}")
    write_file(folder / "metrics.json", json.dumps(page.metrics, indent=2) + "\n")
    print(*(f"{name}: {value:.3e}" for name, value in page.metrics.items()), sep="\n")
    print(f"Files in {folder}: report.html, metrics.json")


def _score_surrogate(surrogate: Surrogate, data: DataSet, options: Namespace) -> Page:
    """Check that the data set has the surrogate's columns, and return the page of its scores."""
    for kind, found, wanted in (
        ("input", data.header.input_names, surrogate.input_names),
        ("signal", data.header.signal_names, surrogate.signal_names),
        ("state", data.header.state_names, surrogate.state_names),
    ):
        if found != wanted:
            raise InputError(
                f"{options.data} has the {kind}s {listing(found) or 'none'}, but the surrogate has "
                f"{listing(wanted) or 'none'}. "
                "Import the data with the same columns, in the same order."
            )
    if data.header.is_steady != metadata_of(surrogate).is_steady:
        ours, theirs = ("times", "none") if data.header.is_steady else ("no times", "some")
        raise InputError(f"the surrogate has {ours}, but {options.data} has {theirs}. Give runs like its own.")
    if data.header.choices and data.header.choices != metadata_of(surrogate).choices:
        raise InputError(f"{options.data} has other choices than the surrogate. Give them in the same order.")
    origin = metadata_of(surrogate).origin
    if options.split in origin.get("trained_on", ()) and origin["data"].get("key") == data.header.origin.get("key"):
        log.warning("the surrogate was trained on this split, so these are no errors on new runs.")
    if data.count(options.split) == 0:  # A simulator's few runs are not split.
        data = MergedSplits(data)
    if isinstance(surrogate, DrivenSurrogate) and RECORD in data.header.origin:
        return score_record(surrogate, data.header, read_stretches(data), [options.split], options.split).page()
    if isinstance(surrogate, DrivenSurrogate):
        if metadata_of(surrogate).scaling.driven.burn_in:
            log.warning("the errors include the guess of each run's start. Import with --record to estimate it.")
        scores: Scores = score_histories(surrogate, data, options.split)
        outside = flagged_runs(surrogate, data, options.split).sum()
    else:
        scores, blocks = score(surrogate, data, options.split), data.blocks(options.split)
        outside = sum(surrogate.out_of_range(block.inputs, block.filled_times).sum() for block in blocks)
    if outside:
        log.warning("%d of the runs lie outside the trained range.", outside)
    if scores.caution:
        log.warning(scores.caution)
    return scores.page()


def _score_stepper(stepper: Stepper, data: DataSet, options: Namespace) -> Page:
    """Check that the data set holds single steps of the stepper's system, and return the page of its scores."""
    metadata, _ = contents_of(stepper)
    if not data.header.step or data.header.input_names != metadata.column_names:
        raise InputError(
            f"{options.data} holds no single steps of {listing(metadata.column_names)}. "
            "Make them with `lilan generate task=step`."
        )
    return step_page(metadata, evaluate_steps(stepper, data, options.split), None)

"""The import of steady runs, which have inputs and outputs but no times, from arrays or from a plain table."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from data_gen.base.arrays import first_true_cell
from data_gen.base.errors import InputError, listing
from data_gen.base.fingerprint import fingerprint
from data_gen.base.shapes import MOST_STATES, STEADY_TIMES, Shapes, fields_among
from data_gen.importers.assemble import MIN_TRAJECTORIES
from data_gen.importers.headers import stated_unit
from data_gen.importers.series import DEFAULT_SPLIT, MAX_IMPORT_VALUES, Options
from data_gen.problems.inputs import Choices
from data_gen.sets.dataset import MOST_POOLED, SPLITS, Header, Trajectories, write_dataset
from data_gen.sets.duplicates import run_groups
from data_gen.sets.hdf5 import check_size

MAX_OPTIONS = 32  # An input of text may have this many different values. With more, it names the runs instead.
log = logging.getLogger("lilan")


@dataclass(frozen=True)
class SteadyRuns:
    """Inputs (N, n_in) and outputs (N, n_out), with what a source says about them. A run that failed has NaN."""

    inputs: np.ndarray
    outputs: np.ndarray
    input_names: list[str]
    output_names: list[str]
    places: Sequence[int]  # These are the runs' lines in a file, or their rows in an array.
    place_word: str = "row"
    choices: Choices = field(default_factory=dict)
    shapes: Shapes = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)


def as_choice(name: str, cells: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """Return the sorted options of an input that is text, and each cell's position among them."""
    options, positions = np.unique(np.asarray(cells, str), return_inverse=True)
    if len(options) > min(MAX_OPTIONS, len(cells) // 2):
        raise InputError(
            f"the input '{name}' is text with {len(options)} different values in {len(cells)} rows, which are too many "
            "to learn from. Leave it out, or give numbers."
        )
    if single := options[np.bincount(positions) == 1].tolist():
        message = "only one run has %s = %s. If that is a misspelling of another value, correct it."
        log.warning(message, name, listing(map(repr, single), 4))
    return options.tolist(), positions.astype(float)


def assemble_steady(runs: SteadyRuns, options: Options) -> tuple[Header, dict[str, list[Trajectories]]]:
    """Check and split steady runs. Up to MOST_POOLED are all kept for cross-validation, unless a split is given."""
    _check(runs)
    has_failed = ~np.isfinite(runs.outputs).all(axis=1)
    inputs, outputs = runs.inputs[~has_failed], runs.outputs[~has_failed]
    if len(inputs) < MIN_TRAJECTORIES:
        raise InputError(
            f"only {len(inputs)} of {len(has_failed)} runs have a number for every output. Give at least "
            f"{MIN_TRAJECTORIES} such runs."
        )
    if has_failed.any():
        where = listing(np.asarray(runs.places)[has_failed].tolist(), 8)
        message = "%d of %d runs lack a number for some output (%s %s). They are left out, and count as failed runs."
        log.warning(message, has_failed.sum(), len(has_failed), runs.place_word, where)
    if not np.ptp(inputs, axis=0).any():
        raise InputError(f"none of the inputs ({listing(runs.input_names)}) varies between the runs. Check them.")

    rows = _split(inputs, options)
    names = [*runs.input_names, *runs.output_names]
    units = {name: unit for name in names if (unit := runs.units.get(name) or stated_unit(name)[1])}
    header = Header(
        times=np.array(STEADY_TIMES),
        input_names=runs.input_names,
        state_names=runs.output_names,
        units=units,
        choices=runs.choices,
        shapes=fields_among(runs.output_names, runs.shapes),
        failed=runs.inputs[has_failed].tolist(),
        is_steady=True,
    )
    origin = {"imported": True, "key": fingerprint(vars(header), inputs, outputs, rows)[:16]}
    if header.failed or len(rows["val"]) == 0:  # With this key, a job fits the failure region and the folds.
        origin["runs"] = len(has_failed)
    times = np.broadcast_to(STEADY_TIMES, (len(inputs), len(STEADY_TIMES)))
    every = Trajectories(inputs, times, np.broadcast_to(outputs[:, None], (*times.shape, outputs.shape[1])))
    return replace(header, origin=origin), {split: [every[own]] * bool(len(own)) for split, own in rows.items()}


def write_steady(path: Path, runs: SteadyRuns, options: Options) -> list[str]:
    """Write the data set of steady runs, and return lines that say how they were understood."""
    header, splits = assemble_steady(runs, options)
    write_dataset(path, header, splits)
    counts = {split: sum(map(len, blocks)) for split, blocks in splits.items()}
    held_out = ", ".join(f"{count} {split}" for split, count in counts.items())
    return [
        f"outputs ({len(header.state_names)}): {listing(header.state_names, 40)}",
        f"inputs ({len(header.input_names)}): {listing(header.input_names, 40)}",
        *(f"  {name} is one of {listing(own, 12)}" for name, own in header.choices.items()),
        f"runs: {held_out}" if counts["val"] else f"runs: {counts['train']}, cross-validated unless --split is given",
    ]


def _check(runs: SteadyRuns) -> None:
    check_size(runs.outputs.shape, "the outputs", MAX_IMPORT_VALUES // len(STEADY_TIMES))
    check_size(runs.outputs.shape[1:], "one run's outputs", MOST_STATES)
    for kind, names in (("input", runs.input_names), ("output", runs.output_names)):
        if len(set(names)) < len(names):
            raise InputError(f"two {kind}s are called '{max(names, key=names.count)}'. Rename one.")
    if fault := first_true_cell(~np.isfinite(runs.inputs)):
        row, column = fault
        raise InputError(
            f"the input '{runs.input_names[column]}' is {runs.inputs[row, column]} in {runs.place_word} "
            f"{runs.places[row]}. Give finite numbers."
        )


def _split(inputs: np.ndarray, options: Options) -> dict[str, np.ndarray]:
    """Split at random, with near-duplicates kept together. The runs are shuffled, since a table may be sorted."""
    groups = run_groups(inputs)
    ranks = np.random.default_rng(options.seed).permutation(groups.max() + 1)[groups]
    order = np.argsort(ranks, kind="stable")
    if options.split is None and len(inputs) <= MOST_POOLED:
        return dict(zip(SPLITS, (order, order[:0], order[:0]), strict=True))
    val, test = (max(1, round(fraction * (groups.max() + 1))) for fraction in options.split or DEFAULT_SPLIT)
    of_val, of_test, of_train = np.split(order, np.searchsorted(ranks[order], [val, val + test]))
    if not (len(of_train) and len(of_test)):
        raise InputError("a split would be empty. Give more runs with different inputs, or change --split.")
    return dict(zip(SPLITS, (of_train, of_val, of_test), strict=True))

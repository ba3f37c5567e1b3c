"""The check for inputs and times outside a surrogate's trained range. The native kernel makes the same check."""

import inspect
import itertools
import traceback
import warnings

import numpy as np

from data_gen.base.errors import listing
from data_gen.base.precision import outside_text
from data_gen.problems.inputs import no_position
from lilan.saved.file import Metadata
from lilan.scaling.describe import describe_constraint
from lilan.scaling.fields import out_of_distribution
from lilan.scaling.in_distribution import out_of_distribution_rows
from lilan.scaling.spec import input_features
from lilan.surrogate.calls import OutOfRangeWarning, check_finite

BLOCK_VALUES = 100_000  # About this many inputs or times are checked at once, so that a check needs little memory.


def warn_of_rows(message: str, rows: np.ndarray, stacklevel: int) -> None:
    """Issue an `OutOfRangeWarning` for these rows. `stacklevel` counts from the caller, as for `warnings.warn`.

    Where one method of a surrogate has called another, the warning still points at the user's own line.
    """
    frames = itertools.islice(traceback.walk_stack(inspect.currentframe()), stacklevel, None)
    modules = (str(frame.f_globals.get("__name__")) for frame, _ in frames)
    stacklevel += len(list(itertools.takewhile(lambda name: name.startswith("lilan.surrogate."), modules)))
    warning = OutOfRangeWarning(message)
    warning.rows = rows
    warnings.warn(warning, stacklevel=stacklevel + 1)


def warn_between_levels(metadata: Metadata, inputs: np.ndarray) -> None:
    """Warn the caller's caller that the error estimate does not hold for rows between the levels of a grid."""
    if (design := metadata.input_design) and (names := design.inputs_between_levels(inputs, metadata.input_names)):
        warnings.warn(design.levels_caution(names), stacklevel=3)


def find_out_of_range(metadata: Metadata, inputs: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, str]:
    """Return a mask of the rows that are out of range, and the reasons in words. NaN or infinity is refused."""
    scaling, names = metadata.scaling, metadata.input_names
    count = scaling.n_parameters
    low, high = np.reshape([(scale.low, scale.high) for scale in scaling.inputs[:count]], (-1, 2)).T
    earliest, latest = scaling.time.limits
    mask = np.zeros(len(inputs), bool)
    reasons: dict[str, str] = {}
    size = max(1, BLOCK_VALUES // max(len(names), times.shape[-1], 1024 if scaling.field else 1))
    for start in range(0, len(inputs), size):
        rows = slice(start, start + size)
        block = np.asarray(inputs[rows], float)
        when = np.asarray(times[rows] if times.ndim == 2 else times[None], float)
        check_finite(block, when, names, first_row=start)
        outside = (block[:, :count] < low) | (block[:, :count] > high)
        for name, options in metadata.choices.items():
            place = names.index(name)
            outside[:, place] = ~np.isin(block[:, place], np.arange(len(options)))
            if outside[:, place].any():
                reasons.setdefault(f"input {place}", no_position(name, options, block[outside[:, place], place][0]))
        mask[rows] = outside.any(axis=1)
        for column in np.flatnonzero(outside.any(axis=0)):
            value = block[outside[:, column].argmax(), column]
            reasons.setdefault(f"input {column}", outside_text(names[column], value, low[column], high[column]))
        if scaling.constraints and (broken := scaling.constraints.broken(block) & ~mask[rows, None]).any():
            mask[rows] |= broken.any(axis=1)
            constraint = describe_constraint(scaling.constraints, int(broken.any(axis=0).argmax()), names)
            reasons.setdefault("constraint", f"the inputs are each in range, but all training runs had {constraint}")
        if scaling.field and (unusual := out_of_distribution(scaling.field, block)).any():
            mask[rows] |= unusual
            reasons["field"] = "the initial field is unlike the training fields in its wave numbers or amplitudes"
        if scaling.in_distribution:
            unusual = out_of_distribution_rows(scaling.in_distribution, input_features(scaling.inputs, block))
            if (unusual & ~mask[rows]).any():
                mask[rows] |= unusual
                reasons["together"] = "the inputs are each in range, but no training inputs lie together as they do"
        if scaling.failures:
            fails = (scaling.failures(input_features(scaling.inputs, block)) > 0) & ~mask[rows]
            if fails.any():
                mask[rows] |= fails
                reasons["failures"] = "the simulator's runs failed at such inputs"
        if (late := (when < earliest) | (when > latest)).any():
            mask[rows] |= late.any(axis=1)
            reasons.setdefault("time", outside_text("time", when[late][0], scaling.time.start, scaling.time.end, 6))
    return mask, listing(reasons.values())

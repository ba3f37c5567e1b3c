"""The flags of cells, in words."""

import numpy as np

from data_gen.base.errors import listing
from data_gen.base.precision import ROUNDING_SLACK, outside_text
from lilan.native.signals.layout import SIGNAL_OUT_OF_RANGE, UNFAMILIAR_HISTORY, row_of
from lilan.saved.file import Metadata


def explained(metadata: Metadata, flags: np.ndarray, rows: np.ndarray, signals: np.ndarray, of_inputs: str = "") -> str:
    """Say which cells are out of range, and why.

    `rows` are the cells after steps under `signals` (..., n_signals). `of_inputs` says why any inputs are out of range.
    """
    scaling, driven, reasons = metadata.scaling, metadata.scaling.driven, [of_inputs] if of_inputs else []
    if np.any(flags & SIGNAL_OUT_OF_RANGE):
        for name, scale, values in zip(driven.names, scaling.signals, np.moveaxis(signals, -1, 0), strict=True):
            if len(outside := values[(values < scale.low) | (values > scale.high)]):
                slack = 2 * ROUNDING_SLACK * max(abs(scale.low), abs(scale.high))  # by which an end of 0 was widened
                low, high = (end if scale.log or abs(end) > slack else 0 for end in (scale.low, scale.high))
                reasons.append(outside_text(f"signal {name}", outside[0], low, high))
    is_out_of_distribution = (flags & UNFAMILIAR_HISTORY) > 0
    is_too_old = rows[:, row_of(metadata).age] > driven.horizon
    if np.any(is_out_of_distribution & ~is_too_old):
        reasons.append("the history has taken the latent where no training run went")
    if is_too_old.any():
        why = "the equation reads the time" if driven.is_forced else "the system was not seen to forget its past"
        reasons.append(f"the history outlasts the training runs of up to {driven.duration:.4g}, and {why}")
    flagged = np.flatnonzero(flags)
    some = listing(flagged[:8]) + (", ..." if len(flagged) > 8 else "")
    return f"{len(flagged)} of {len(flags)} rows ({some}) are outside the trained range: {listing(reasons)}"

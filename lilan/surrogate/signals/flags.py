"""The flags of cells in words, each with its remedy."""

import numpy as np

from data_gen.base.errors import listing
from data_gen.base.precision import ROUNDING_SLACK, outside_text
from lilan.native.signals import layout
from lilan.saved.file import Metadata
from lilan.scaling.signals import Driven, Patterns, Relation
from lilan.scaling.spec import input_features

WIDER = "Train on a wider range"
Finding = tuple[str, str]  # A finding is a reason for a flag, and the sentence that gives its remedy.


def explained(metadata: Metadata, flags: np.ndarray, rows: np.ndarray, signals: np.ndarray, of_inputs: str = "") -> str:
    """Say which cells are out of range, why, and what to do.

    `rows` are the cells after steps under `signals` (..., n_signals). `of_inputs` says why any inputs are out of range.
    """
    scaling, names, findings = metadata.scaling, metadata.signal_names, [(of_inputs, WIDER)] if of_inputs else []
    if np.any(flags & layout.SIGNAL_OUT_OF_RANGE):
        for name, scale, values in zip(names, scaling.signals, np.moveaxis(signals, -1, 0), strict=True):
            if len(outside := values[(values < scale.low) | (values > scale.high)]):
                slack = 2 * ROUNDING_SLACK * max(abs(scale.low), abs(scale.high))  # by which an end of 0 was widened
                low, high = (end if scale.log or abs(end) > slack else 0 for end in (scale.low, scale.high))
                findings.append((outside_text(f"signal {name}", outside[0], low, high), WIDER))
    flagged = np.flatnonzero(flags)
    some = listing(flagged[:8]) + (", ..." if len(flagged) > 8 else "")
    text = _joined(findings + _of_histories(metadata, flags, rows, signals))
    return f"{len(flagged)} of {len(flags)} rows ({some}) are outside the trained range: {text}"


def stream_warning(metadata: Metadata, flags: np.ndarray, rows: np.ndarray, signals: np.ndarray) -> str:
    """Describe a step's flags without its numbers. Python remembers each distinct warning, which would fill memory."""
    findings = [("a signal is outside its range", WIDER)] if np.any(flags & layout.SIGNAL_OUT_OF_RANGE) else []
    text = _joined(findings + _of_histories(metadata, flags, rows, signals))
    return f"some cells are outside the trained range: {text}. `flagged` lists them. Their states are extrapolated."


def _joined(findings: list[Finding]) -> str:
    return ". ".join([listing([reason for reason, _ in findings]), *dict.fromkeys(remedy for _, remedy in findings)])


def _of_histories(metadata: Metadata, flags: np.ndarray, rows: np.ndarray, signals: np.ndarray) -> list[Finding]:
    """Return the findings behind the flag UNFAMILIAR_HISTORY. The latent is blamed where nothing else explains it."""
    driven, findings = metadata.scaling.driven, []
    is_too_old = rows[:, layout.row_of(metadata).age] > driven.horizon
    if np.any(
        ((flags & (layout.UNFAMILIAR_HISTORY | layout.BROKEN_PATTERN)) == layout.UNFAMILIAR_HISTORY) & ~is_too_old
    ):
        remedy = "Train on histories like this one, by the problem's random_signals or from further records"
        findings.append(("the history has taken the latent where no training run went", remedy))
    if is_too_old.any():
        findings.append(_too_old(driven))
    if driven.patterns:
        findings += _of_patterns(metadata, driven.patterns, int(np.bitwise_or.reduce(flags)), signals)
    return findings


def _too_old(driven: Driven) -> Finding:
    outlasts = f"the history outlasts the training runs of up to {driven.duration:.4g}"
    if driven.is_forced:
        return f"{outlasts}, and the equation reads the time", "Train with `times` that reach as far as the history"
    remedy = "Train with a data.longest_step in which the system settles, or on runs as long as the history"
    return f"{outlasts}, and the system was not seen to forget its past", remedy


def _of_patterns(metadata: Metadata, patterns: Patterns, flags: int, signals: np.ndarray) -> list[Finding]:
    names, findings = metadata.signal_names, []
    if flags & layout.SHORT_STEPS:
        remedy = "Take longer steps, or train on shorter ones, by data.shortest_step or from finer records"
        findings.append((f"the steps are below {patterns.least_step:.4g}, far shorter than in training", remedy))
    if flags & layout.HELD_SIGNAL_VARIES:
        held = " or ".join(names[one.index] for one in patterns.held)
        findings.append((f"signal {held} varies, which it did in no training run", "Train on runs in which it changes"))
    if flags & layout.SIGNALS_PART:
        features = input_features(metadata.scaling.signals, signals.reshape(-1, len(names)))
        excesses = [relation.excess(features).max() for relation in patterns.relations]
        findings.append(_parted(patterns.relations[int(np.argmax(excesses))], names))
    return findings


def _parted(relation: Relation, names: list[str]) -> Finding:
    tied = listing([names[index] for index in relation.members])
    if len(relation.members) == 1:
        return f"signal {tied} leaves the one value that it had in training", "Train on runs in which it changes"
    return (
        f"the signals {tied} part, which always moved together in training",
        "Train on runs that vary them separately",
    )

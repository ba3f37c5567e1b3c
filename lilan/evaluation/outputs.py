"""The errors of each named output in that output's own unit."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from lilan.evaluation.metrics import Evaluation
from lilan.saved.file import Metadata

RMS = "rms_error/"  # The name of an output's metric is its split, this, and the output's name.
MAX_NAMED = 8  # Only this many outputs get a metric and a place in the summary, which must fit a few lines.
PDE_FIELD = "u"  # A PDE's states are the values of one field, which goes by this name.


class OutputError(NamedTuple):
    """The root mean square and the largest of an output's absolute errors."""

    name: str
    rms: float
    largest: float


def output_sizes(metadata: Metadata) -> dict[str, int]:
    """Return the number of states of each output."""
    if metadata.domain:
        return {PDE_FIELD: metadata.n_predicted}
    return {name: int(np.prod(shape)) for name, shape in metadata.outputs.items()}


def output_numbers(metadata: Metadata) -> np.ndarray:
    """Return the number of the output that each state belongs to."""
    return numbered_by_output(output_sizes(metadata).values())


def numbered_by_output(sizes: Iterable[int]) -> np.ndarray:
    """Return the number of the output that each value belongs to, for outputs with these numbers of values."""
    counts = list(sizes)
    return np.repeat(np.arange(len(counts)), counts)


def output_errors(evaluation: Evaluation, metadata: Metadata) -> list[OutputError]:
    """Pool the absolute errors of each output's states."""
    sizes = output_sizes(metadata)
    firsts = np.cumsum([0, *sizes.values()])[:-1]
    rms = np.hypot.reduceat(evaluation.rms, firsts) / np.sqrt(list(sizes.values()))
    largest = np.maximum.reduceat(evaluation.largest, firsts)
    return list(map(OutputError, sizes, rms.tolist(), largest.tolist()))


def with_its_unit(value: float, name: str, units: Mapping[str, str]) -> str:
    return f"{value:.3g} {units.get(name, '')}".rstrip()


def unit_lines(metrics: Mapping[str, float], units: Mapping[str, str], split: str = "test") -> list[str]:
    """Return a sentence with the error of each named output in its own unit, if the metrics hold any."""
    prefix = f"{split}/{RMS}"
    errors = {key.removeprefix(prefix): value for key, value in metrics.items() if key.startswith(prefix)}
    parts = [f"{name} {with_its_unit(value, name, units)}" for name, value in errors.items()]
    which = f" of the {MAX_NAMED} least accurate outputs" if len(parts) == MAX_NAMED else ""
    return [f"Root mean square errors{which}: {'; '.join(parts)}."] if parts else []

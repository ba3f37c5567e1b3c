"""The display of a problem's inputs and states in a notebook, which a surrogate uses too."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from data_gen.base.errors import listing
from data_gen.base.precision import span_text
from data_gen.base.shapes import Shapes
from data_gen.problems.inputs import Choices


def input_rows(
    ranges: Mapping[str, Sequence[float]],
    units: Mapping[str, str],
    choices: Choices,
    signals: Collection[str],
    n_field: int = 0,
) -> list[dict[str, Any]]:
    """Return a table row for each input. `n_field` counts the values of an initial field that follows the inputs."""
    rows = []
    for name, (low, high) in ranges.items():
        if name in choices:
            values = f"one of {listing(choices[name])}"
        else:
            values = f"{low:.4g}" if low == high else span_text(low, high)
        rows.append({"input": f"{name}(t)" if name in signals else name, "range": values})
        if name in units:
            rows[-1]["unit"] = units[name]
    return [*rows, {"input": "the initial field", "range": f"{n_field} values"}] if n_field else rows


def described(
    outputs: Shapes, times: Sequence[float] | np.ndarray, units: Mapping[str, str], is_steady: bool = False
) -> str:
    names = [f"{name} {shape}" if shape else name for name, shape in outputs.items()]
    if is_steady:
        return f"Outputs: {listing(names, 12) or 'those that its function returns'}."
    span = f"from {span_text(times[0], times[-1])} {units.get('time', '')}".strip()
    return f"States: {listing(names, 12) or 'those that its function returns'}, at {len(times)} times {span}."

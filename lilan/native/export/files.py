"""The files of `lilan export --format c`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from data_gen.chemistry.cells import GasCells
from data_gen.codegen.compiler import VECTOR_LIBRARY, NativeUnavailable
from data_gen.solvers.cells import Cells
from data_gen.solvers.rosenbrock import LEAST_RTOL
from data_gen.solvers.source import HEADERS
from lilan.native.export.common import (
    Range,
    common_values,
    embedded_solver,
    for_a_comment,
    listed_options,
    listed_outputs,
)
from lilan.native.signals import layout
from lilan.native.signals.source import generate_signal_source
from lilan.native.source import render
from lilan.native.trajectories.source import generate_source
from lilan.saved.file import Metadata, Weights
from lilan.scaling.fields import example_inputs


@contextmanager
def refused_without_c() -> Iterator[None]:
    try:
        yield
    except NativeUnavailable as reason:
        raise InputError(f"{reason}. Call this surrogate from Python.") from None


def solver_files(cells: Cells, prefix: str) -> dict[str, str]:
    values = common_values(prefix, cells.state_names, cells.input_names, {})
    try:
        solver = embedded_solver(cells, cells.control)
    except NativeUnavailable as reason:
        raise InputError(f"{cells.name} cannot be exported: {reason}. Call lilan.Solver from Python.") from None
    values |= {
        "headers": HEADERS,
        "vector_library": VECTOR_LIBRARY.read_text(),
        "solver": solver,
        "stack_kib": solver.stack_bytes // 1024 + 1,
        "least_rtol": LEAST_RTOL,
        "usual_rtol": cells.control().rtol,
        "reactor": None,
    }
    if isinstance(cells, GasCells):
        values["reactor"] = "constant volume" if cells.constant_volume else "constant pressure"
    values["declarations"] = render("export/solver_declarations.h.jinja", **values).rstrip()
    return {name: render(f"export/{name}.jinja", **values) for name in ("solver.c", "solver.h", "solver.f90")}


def _surrogate_values(metadata: Metadata, prefix: str, ranges: dict[str, list[Range]]) -> dict[str, Any]:
    scaling = metadata.scaling
    ranges = {"input": [(scale.low, scale.high) for scale in scaling.inputs[: scaling.n_parameters]]} | ranges
    values = common_values(prefix, metadata.predicted_names, metadata.input_names, ranges, metadata.signal_names)
    if metadata.layout and any(metadata.layout.shapes.values()):
        values["states"] = listed_outputs(metadata.layout.shapes)
    for index, name in enumerate(metadata.input_names):
        if name in metadata.choices:
            values["inputs"][index] += f": {listed_options(metadata.choices[name])}"
    return values


def signal_files(metadata: Metadata, weights: Weights, prefix: str) -> dict[str, str]:
    scaling = metadata.scaling
    ranges = [(scale.low, scale.high) for scale in scaling.signals]
    values = _surrogate_values(metadata, prefix, {"signal": ranges})
    values["declarations"] = render("export/driven_declarations.h.jinja", **values).rstrip()
    with refused_without_c():
        source = generate_signal_source(metadata, weights, values)
    values |= {
        "stack_kib": source.stack_bytes // 1024 + 1,
        "n_latents": layout.row_of(metadata).length,
        "flag": layout,
        "steps": scaling.driven.steps,
        "signal_ranges": ranges,
        "dt": float(np.median(np.diff(metadata.times))),
        "example": np.ravel(example_inputs(scaling)).tolist(),
    }
    files = {f"surrogate.{kind}": render(f"export/driven.{kind}.jinja", **values) for kind in ("h", "f90")}
    files |= {name: render(f"export/driven_{name}.jinja", **values) for name in ("example.c", "example.f90")}
    return {"surrogate.c": source.text} | files


def surrogate_files(metadata: Metadata, weights: Weights, prefix: str) -> dict[str, str]:
    if metadata.signal_names:
        return signal_files(metadata, weights, prefix)
    scaling = metadata.scaling
    values = _surrogate_values(metadata, prefix, {"time": [(scaling.time.start, scaling.time.end)]})
    values["has_end_time"] = bool(metadata.layout and metadata.layout.end_time_network)
    values["has_front_time"] = metadata.architecture.learns_front_time
    if scaling.front:
        values["front_in_words"] = scaling.front.describe(list(map(for_a_comment, metadata.state_names)))
    values["declarations"] = render("export/declarations.h.jinja", **values).rstrip()
    with refused_without_c():
        source = generate_source(metadata, weights, values)
    values |= {
        "stack_kib": source.stack_bytes // 1024 + 1,
        "time": scaling.time,
        "example": np.ravel(example_inputs(scaling)),
    }
    names = ("surrogate.h", "surrogate.f90", "example.c", "example.f90")
    return {"surrogate.c": source.text} | {name: render(f"export/{name}.jinja", **values) for name in names}

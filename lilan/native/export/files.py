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
from lilan.native.export.common import common_values, embedded_solver, for_a_comment, listed_outputs
from lilan.native.export.intervals import BAD_LEVEL, with_intervals
from lilan.native.export.scalars import model_values, with_scalar_functions, with_scalar_values
from lilan.native.generate import generate_source
from lilan.native.signals import layout
from lilan.native.source import render
from lilan.saved.file import Metadata, Weights
from lilan.scaling.fields import example_inputs


@contextmanager
def refused_without_c() -> Iterator[None]:
    try:
        yield
    except NativeUnavailable as reason:
        raise InputError(f"{reason}. Call this surrogate from Python.") from None


def solver_files(cells: Cells, prefix: str) -> dict[str, str]:
    """Return the text of a stiff solver's C source, header and Fortran module, by file name."""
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


def surrogate_files(metadata: Metadata, weights: Weights, prefix: str) -> dict[str, str]:
    """Return the text of a surrogate's C source, header, Fortran module and examples, by file name."""
    values = with_scalar_values(_surrogate_values(metadata, prefix), metadata)
    kind = "driven_" if metadata.signal_names else "steady_" if metadata.is_steady else ""
    template = f"export/{kind}{{}}.jinja"
    values["declarations"] = render(template.format("declarations.h"), **values).rstrip()
    with refused_without_c():
        of_model = model_values(values, metadata)
        source = with_intervals(generate_source(metadata, weights, of_model), metadata, of_model)
        source = with_scalar_functions(source, metadata, values)
    values["stack_kib"] = source.stack_bytes // 1024 + 1
    names = ("surrogate.h", "surrogate.f90", "example.c", "example.f90")
    return {"surrogate.c": source.text} | {name: render(template.format(name), **values) for name in names}


def _surrogate_values(metadata: Metadata, prefix: str) -> dict[str, Any]:
    scaling = metadata.scaling
    ranges = {
        "input": [(scale.low, scale.high) for scale in scaling.inputs[: scaling.n_parameters]],
        "signal": [(scale.low, scale.high) for scale in scaling.signals],
        "time": [] if scaling.signals else [(scaling.time.start, scaling.time.end)],
    }
    values = common_values(prefix, metadata.predicted_names, metadata.input_names, ranges, metadata.signal_names)
    values["bad_level"] = metadata.intervals and BAD_LEVEL  # Only a surrogate with intervals has this flag.
    values["example"] = example_inputs(scaling)[0].tolist()
    if metadata.layout and any(metadata.layout.shapes.values()):
        values["states"] = listed_outputs(metadata.layout.shapes)
    for name, options in metadata.choices.items():
        listed = ", ".join(f"{place} for {for_a_comment(str(option))}" for place, option in enumerate(options))
        values["inputs"][metadata.input_names.index(name)] += f": {listed}"
    if scaling.signals:
        return values | {
            "n_latents": layout.row_of(metadata).length,
            "n_dynamic": metadata.architecture.latent,
            "flag": layout,
            "steps": scaling.driven.steps,
            "patterns": scaling.driven.patterns,
            "signal_ranges": ranges["signal"],
            "dt": float(np.median(np.diff(metadata.times))),
        }
    return values | {
        "time": scaling.time,
        "has_end_time": bool(metadata.layout and metadata.layout.end_time_network),
        "has_front_time": metadata.architecture.learns_front_time,
        "front_in_words": scaling.front and scaling.front.describe(list(map(for_a_comment, metadata.state_names))),
    }

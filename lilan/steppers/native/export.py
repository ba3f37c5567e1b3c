"""The files of a stepper's `lilan export --format c`."""

from functools import partial

from data_gen.solvers.cells import Cells
from lilan.native.export.common import common_values, embedded_solver
from lilan.native.export.files import refused_without_c
from lilan.native.source import render
from lilan.saved.file import Weights
from lilan.steppers.native.source import HERE, generate_step_source
from lilan.steppers.saved import StepMetadata
from lilan.steppers.scaling import MAX_SUBSTEPS


def stepper_files(metadata: StepMetadata, weights: Weights, prefix: str, cells: Cells | None) -> dict[str, str]:
    """With the equation's `cells`, it holds their solver too."""
    scaling, n_states = metadata.scaling, len(metadata.state_names)
    ranges = [(column.low, column.high) for column in scaling.columns]
    by_kind = {"state": ranges[:n_states], "input": ranges[n_states:]}
    values = common_values(prefix, metadata.state_names, metadata.input_names, by_kind)
    with refused_without_c():
        solver = embedded_solver(cells, partial(cells.control_for_sizes, sizes=scaling.sizes)) if cells else None
        values["solver"] = solver
        values["declarations"] = render("step_declarations.h.jinja", HERE, **values).rstrip()
        source = generate_step_source(metadata, weights, values)
    values |= {
        "stack_kib": max(source.stack_bytes, solver.stack_bytes if solver else 0) // 1024 + 8,
        "dt": scaling.law.dt,
        "max_substeps": MAX_SUBSTEPS,
        "example": scaling.example,
    }
    files = {name: render(f"{name}.jinja", HERE, **values) for name in ("stepper.h", "stepper.f90")}
    files |= {name: render(f"step_{name}.jinja", HERE, **values) for name in ("example.c", "example.f90")}
    return {"stepper.c": source.text} | files

"""The files of `lilan export --format c`."""

import re
from typing import Any

import numpy as np

from data_gen.compiler import NativeUnavailable
from data_gen.errors import InputError
from lilan.native.source import generate_source, render
from lilan.native.step_source import generate_step_source
from lilan.saved.file import Metadata, StepMetadata, Weights
from lilan.scaling.fields import example_inputs
from lilan.scaling.step import MAX_SUBSTEPS


def c_files(metadata: Metadata | StepMetadata, weights: Weights, prefix: str) -> dict[str, str]:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,31}", prefix):
        raise InputError(
            f"the prefix {prefix!r} is no name in C and Fortran. Use a letter, then up to 31 letters, digits or _."
        )
    values = {
        "prefix": prefix,
        "PREFIX": prefix.upper(),
        "n_inputs": len(metadata.input_names),
        "n_states": len(metadata.state_names),
    }
    try:
        if isinstance(metadata, StepMetadata):
            return _stepper_files(metadata, weights, values)
        return _surrogate_files(metadata, weights, values)
    except NativeUnavailable as reason:
        raise InputError(f"{reason}. Call this surrogate from Python.") from None


def _stepper_files(metadata: StepMetadata, weights: Weights, values: dict[str, Any]) -> dict[str, str]:
    declarations = render("step_declarations.h.jinja", **values).rstrip()
    source = generate_step_source(metadata, weights, values["prefix"], declarations)
    ranges = [f" in [{column.low:.5g}, {column.high:.5g}]" for column in metadata.scaling.columns]
    values = values | {
        "declarations": declarations,
        "stack_kib": source.stack_bytes // 1024 + 1,
        "dt": metadata.scaling.law.dt,
        "max_substeps": MAX_SUBSTEPS,
        "states": _listed(metadata.state_names, ranges),
        "inputs": _listed(metadata.input_names, ranges[len(metadata.state_names) :]),
        "example": metadata.scaling.example,
    }
    files = {name: render(f"{name}.jinja", **values) for name in ("stepper.h", "stepper.f90")}
    files |= {name: render(f"step_{name}.jinja", **values) for name in ("example.c", "example.f90")}
    return {"stepper.c": source.text} | files


def _surrogate_files(metadata: Metadata, weights: Weights, values: dict[str, Any]) -> dict[str, str]:
    declarations = render("declarations.h.jinja", **values).rstrip()
    source = generate_source(metadata, weights, values["prefix"], declarations)
    ranges = [
        f" in [{scale.low:.5g}, {scale.high:.5g}]" for scale in metadata.scaling.inputs[: metadata.scaling.n_parameters]
    ]
    values = values | {
        "declarations": declarations,
        "stack_kib": source.stack_bytes // 1024 + 1,
        "time": metadata.scaling.time,
        "inputs": _listed(metadata.input_names, ranges),
        "states": _listed(metadata.state_names, []),
        "example": np.ravel(example_inputs(metadata.scaling)),
    }
    names = ("surrogate.h", "surrogate.f90", "example.c", "example.f90")
    return {"surrogate.c": source.text} | {name: render(f"{name}.jinja", **values) for name in names}


def _listed(names: list[str], notes: list[str]) -> list[str]:
    """Names appear in this one comment, reduced to characters that cannot end it."""
    safe = [re.sub(r"[^A-Za-z0-9_+.,-]", "_", name)[:60] for name in names]
    return [f"{index}: {name}{''.join(notes[index : index + 1])}" for index, name in enumerate(safe)]

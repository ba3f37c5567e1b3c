"""The files of `lilan export --format c`."""

import re

import numpy as np

from data_gen.compiler import NativeUnavailable
from data_gen.errors import InputError
from lilan.native.source import generate_source, render
from lilan.saved.file import Metadata, Weights
from lilan.scaling.fields import example_inputs


def c_files(metadata: Metadata, weights: Weights, prefix: str) -> dict[str, str]:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,31}", prefix):
        raise InputError(
            f"the prefix {prefix!r} is no name in C and Fortran. Use a letter, then up to 31 letters, digits or _."
        )
    declarations = render("declarations.h.jinja", prefix=prefix).rstrip()
    try:
        source = generate_source(metadata, weights, prefix, declarations)
    except NativeUnavailable as reason:
        raise InputError(f"{reason}. Call this surrogate from Python.") from None
    ranges = [
        f" in [{scale.low:.5g}, {scale.high:.5g}]" for scale in metadata.scaling.inputs[: metadata.scaling.n_parameters]
    ]
    values = {
        "prefix": prefix,
        "PREFIX": prefix.upper(),
        "declarations": declarations,
        "stack_kib": source.stack_bytes // 1024 + 1,
        "n_inputs": len(metadata.input_names),
        "n_states": len(metadata.state_names),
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

"""The assembly of an FMU's sources, binary and descriptions into one zip archive."""

import hashlib
import io
import logging
import re
import uuid
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import replace

from data_gen.base.errors import InputError
from data_gen.base.units import in_base_units
from data_gen.codegen.compiler import NativeUnavailable, has_compiler
from data_gen.solvers.rosenbrock import LEAST_RTOL
from lilan.native.export.common import c_string
from lilan.native.export.fmu.binary import binary_path, compile_binary
from lilan.native.export.fmu.description import build_description, model_description
from lilan.native.export.fmu.model import Model
from lilan.native.export.fmu.variables import with_starts, with_unique_names
from lilan.native.source import render

COMPILED_SOURCES = ("fmi.c", "model.c")
MAX_IDENTIFIER = 48  # With a suffix such as _fmi2DoStep, a name then stays near the 63 characters that C guarantees.
SLOW_TO_COMPILE = 1_000_000  # From this many characters of C on, the user is told to expect a wait.
log = logging.getLogger("lilan")


def fmu_archive(model: Model, version: int, name: str, starts: Sequence[str] = ()) -> bytes:
    """Return the bytes of an FMU. `name` is its file's stem, and `starts` holds texts of the form NAME=VALUE."""
    model = replace(model, variables=with_starts(with_unique_names(model.variables), starts))
    _warn_of_time_unit(model)
    identifier = _identifier(name)
    token = f"{{{uuid.UUID(bytes=hashlib.sha256(f'{version}{identifier}{model}'.encode()).digest()[:16])}}}"
    sources = _sources(model, version, identifier, token)
    files = {"modelDescription.xml": model_description(model, version, identifier, token, COMPILED_SOURCES)}
    files |= {f"sources/{file}": text.encode() for file, text in sources.items()}
    if version == 3:
        files["sources/buildDescription.xml"] = build_description(identifier, COMPILED_SOURCES)
    if has_compiler():
        # An importer that compiles the sources brings the standard's own header, so this stand-in is not shipped.
        header = {f"fmi{version}Functions.h": render(f"export/fmu/fmi{version}_types.h.jinja")}
        if len(model.source) > SLOW_TO_COMPILE:
            log.info("Compiling the FMU's binary, which takes from half a minute to several for a model of this size.")
        try:
            files[binary_path(version, identifier)] = compile_binary(sources | header, identifier)
        except NativeUnavailable as reason:
            raise InputError(f"the FMU's binary could not be built: {reason}. Set CC to GCC or Clang.") from None
    else:
        log.warning("lilan has no C compiler here, so the FMU holds only sources. Build them with `fmpy compile FILE`.")
    return _zipped(files)


def _identifier(name: str) -> str:
    """Turn a file's name into a C identifier, which names the library and prefixes the functions in the sources."""
    identifier = re.sub(r"[^A-Za-z0-9_]", "_", name)
    return (identifier if identifier[:1].isalpha() else f"model_{identifier}")[:MAX_IDENTIFIER]


def _warn_of_time_unit(model: Model) -> None:
    unit = model.variables[0].unit
    if unit and not model.has_tunable_parameters and in_base_units(unit) != in_base_units("s"):
        log.warning("this FMU counts time in %s. Most importers do not convert time, so give it in that unit.", unit)


def _sources(model: Model, version: int, identifier: str, token: str) -> dict[str, str]:
    variables = model.variables
    counts = {kind: sum(one.causality == kind for one in variables) for kind in ("parameter", "input", "output")}
    has_flag = variables[-1].is_flag
    values = {
        "model": model,
        "identifier": identifier,
        "token": token,
        "n_parameters": counts["parameter"],
        "n_signals": counts["input"],
        "n_outputs": counts["output"] - has_flag,
        "has_flag": has_flag,
        "settable": [(c_string(one.name), one) for one in variables if one.start is not None],
        "least_rtol": LEAST_RTOL,
    }
    templates = {"fmi.c": f"fmi{version}.c", "model.c": "model.c", "model.h": "model.h"}
    return {name: render(f"export/fmu/{template}.jinja", **values) for name, template in templates.items()}


def _zipped(files: Mapping[str, bytes]) -> bytes:
    """Pack the files without time stamps, so that the same export gives the same bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = (0o100755 if name.startswith("binaries/") else 0o100644) << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()

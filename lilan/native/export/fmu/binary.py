"""The shared library of an FMU, compiled so that it runs on any processor of this architecture."""

import platform
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

from data_gen.codegen.compiler import EXACT_ARITHMETIC, run_compiler

# The kernel is compiled once for each of these further instruction sets of x86-64, and an instance takes the best one
# that its processor has. instance.c.jinja tests for the same features.
X86_EXTENSIONS = {
    "avx2": ("-mavx2", "-mfma"),
    "avx512": ("-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw", "-mfma"),
}
BASELINES = {"x86_64": ("-march=x86-64", "-mtune=generic"), "aarch64": ("-march=armv8-a",)}


def _architecture() -> str:
    machine = platform.machine().lower()
    return {"amd64": "x86_64", "arm64": "aarch64"}.get(machine, machine)


def binary_path(version: int, identifier: str) -> str:
    """Return the place of this platform's library in an FMU."""
    system, suffix = ("darwin", "dylib") if sys.platform == "darwin" else ("linux", "so")
    folder = f"{system}64" if version == 2 else f"{_architecture()}-{system}"
    return f"binaries/{folder}/{identifier}.{suffix}"


def compile_binary(sources: Mapping[str, str], identifier: str) -> bytes:
    """Compile fmi.c and model.c, which `sources` holds together with their headers, into a shared library."""
    extensions = X86_EXTENSIONS if _architecture() == "x86_64" else {}
    flags = ["-O2", *EXACT_ARITHMETIC, *BASELINES.get(_architecture(), ()), "-fPIC"]
    with tempfile.TemporaryDirectory() as scratch:
        for name, text in sources.items():
            Path(scratch, name).write_text(text, "utf-8")
        objects = []
        for name, own in {"portable": (), **extensions}.items():
            objects.append(f"{scratch}/{name}.o")
            naming = [f"-DMODEL_CODE={identifier}_{name}", "-fvisibility=hidden"]
            run_compiler([*flags, *own, *naming, "-c", f"{scratch}/model.c", "-o", objects[-1]])
        dispatch = ["-DWITH_X86_EXTENSIONS"] if extensions else []
        run_compiler([*flags, *dispatch, "-shared", f"{scratch}/fmi.c", *objects, "-o", f"{scratch}/library", "-lm"])
        return Path(scratch, "library").read_bytes()

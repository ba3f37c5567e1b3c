"""Compiling C with the system compiler, into a cache that belongs to one user and one kind of processor."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from platformdirs import user_cache_path

from data_gen.base.errors import first_line
from data_gen.base.files import write_file
from data_gen.base.locks import locked

TIMEOUT_SECONDS = 600  # A compiler that takes longer is taken to hang. The largest solvers need some minutes.
# These undo a -ffast-math in $CC, with which the library would also change the rounding of the whole process.
EXACT_ARITHMETIC = ("-fno-fast-math", "-fno-unsafe-math-optimizations", "-fno-math-errno")
VECTOR_LIBRARY = Path(__file__).with_name("vector.c")
VECTOR_MATH = VECTOR_LIBRARY.with_name("vector_math.c")


class NativeUnavailable(Exception):
    """The error that no compiled code can be made for this case. The message is a clause that says why."""


def load_library(
    identity: str, source: Callable[[], str], flags: Sequence[str] = ("-O2",), gcc_flags: Sequence[str] = ()
) -> ctypes.CDLL:
    """Load the shared library of this `identity` from the cache, compiling `source()` first if it is missing.

    Only GCC gets the `gcc_flags`.
    """
    if sys.platform == "win32":  # The kernels are written for the stack sizes and calling conventions of Unix.
        raise NativeUnavailable("lilan compiles no C on Windows (it does under WSL)")
    key = hashlib.sha256("\0".join([identity, *flags, processor(), os.environ.get("CC", "")]).encode()).hexdigest()[:32]
    try:
        library, checksum = (_cache() / f"{key}.{suffix}" for suffix in ("so", "sha256"))
        with locked(library.with_suffix(".lock")):  # Processes that start together share one compilation.
            if not _is_intact(library, checksum):
                binary = _compile(source, flags, gcc_flags)
                write_file(library, binary)
                write_file(checksum, _sha256(binary))
            return ctypes.CDLL(str(library))
    except OSError:  # There is no usable cache, so the library is compiled for this process alone.
        binary = _compile(source, flags, gcc_flags)
    try:
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, "kernel.so").write_bytes(binary)
            return ctypes.CDLL(str(Path(scratch, "kernel.so")))
    except OSError as error:
        raise NativeUnavailable(f"the compiled kernel cannot be loaded ({first_line(error)})") from None


def processor() -> str:
    """Return the processor's model and instruction sets, which may differ between nodes that share one cache."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        first = []
    keys = ("model name", "flags", "Features", "CPU part")
    found = [line.partition(": ")[2] for line in first if line.startswith(keys)]
    return "\n".join([*(found or [platform.processor(), platform.node()]), platform.machine()])


def _cache() -> Path:
    folder = Path(os.environ.get("LILAN_CACHE_DIR") or user_cache_path("lilan")).absolute() / "kernels"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError(f"others can put code in {folder}")
    return folder


def has_compiler() -> bool:
    return sys.platform != "win32" and shutil.which(_compiler()[0]) is not None


def _compiler() -> list[str]:
    named = shlex.split(os.environ.get("CC", ""))
    return named or [next((name for name in ("cc", "gcc", "clang") if shutil.which(name)), "cc")]


def _compile(source: Callable[[], str], flags: Sequence[str], gcc_flags: Sequence[str]) -> bytes:
    compiler = _compiler()
    if not shutil.which(compiler[0]):
        raise NativeUnavailable(f"no C compiler was found (looked for {compiler[0]}; install GCC or Clang, or set CC)")
    tuning = "-march=native" if platform.machine() in ("x86_64", "AMD64") else "-mcpu=native"
    try:
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, "kernel.c").write_text(source(), "utf-8")
            files = [f"{scratch}/kernel.c", "-o", f"{scratch}/kernel.so", "-lm"]
            own_flags = gcc_flags if gcc_flags and _is_gcc(compiler) else ()
            run_compiler([*flags, *own_flags, *EXACT_ARITHMETIC, tuning, "-fPIC", "-shared", *files])
            return Path(scratch, "kernel.so").read_bytes()
    except (OSError, subprocess.TimeoutExpired) as error:
        raise _failure(first_line(error)) from None


def run_compiler(arguments: Sequence[str]) -> None:
    """Run the C compiler with these arguments, and raise `NativeUnavailable` with its first error if it fails."""
    command = [*_compiler(), *arguments]
    try:
        result = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=TIMEOUT_SECONDS)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise _failure(first_line(error)) from None
    if result.returncode != 0:
        errors = [line for line in result.stderr.splitlines() if "error" in line]
        raise _failure(errors[0] if errors else f"exit status {result.returncode}")


def _failure(cause: str) -> NativeUnavailable:
    return NativeUnavailable(f"the C compiler {_compiler()[0]} failed ({cause[-200:]})")


def _is_gcc(compiler: list[str]) -> bool:
    version = subprocess.run([*compiler, "--version"], capture_output=True, text=True, errors="replace", timeout=60)
    return "Free Software Foundation" in version.stdout


def _is_intact(library: Path, checksum: Path) -> bool:
    return library.exists() and checksum.exists() and checksum.read_bytes() == _sha256(library.read_bytes())


def _sha256(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()

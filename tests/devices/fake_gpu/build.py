"""Compiles backend.cpp against the installed torch, once."""

import hashlib
import subprocess
import tempfile
from importlib.metadata import version
from importlib.util import find_spec
from os import environ
from pathlib import Path

from filelock import FileLock

SOURCE = Path(__file__).with_name("backend.cpp")


def library():
    torch = find_spec("torch").submodule_search_locations[0]
    key = hashlib.sha256(SOURCE.read_bytes() + f"{torch} {version('torch')}".encode()).hexdigest()[:16]
    file = Path(environ.get("LILAN_CACHE_DIR") or tempfile.gettempdir(), f"fake-gpu-{key}.so")
    file.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{file}.lock"):
        if not file.exists():
            linked = [f"-L{torch}/lib", "-lc10", "-ltorch_cpu", f"-Wl,-rpath,{torch}/lib"]
            flags = ["-std=c++20", "-O0", "-fPIC", "-shared", f"-I{torch}/include"]
            subprocess.run(["g++", *flags, SOURCE, "-o", f"{file}.tmp", *linked], check=True)
            Path(f"{file}.tmp").rename(file)
    return file

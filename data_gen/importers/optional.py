"""The import of the optional libraries of the extra `formats`."""

import importlib
from pathlib import Path
from typing import Any

from data_gen.base.errors import InputError


def reader_for(path: Path, module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"reading {path} needs {module.partition('.')[0]}, of the extra lilan[formats]. "
            "In lilan's folder, run: pip install '.[formats]'"
        ) from None

"""Turn the overrides that a caller gives in Python into those of the command line."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from lilan.jobs.config import path_override, quoted

Overrides = Sequence[str] | Mapping[str, Any]
_PLAIN = re.compile(r"[\w./:+-]+", re.ASCII)


def listed(overrides: Overrides) -> list[str]:
    """Return the overrides as lines. A nested dict, as in {"hparams": {"steps": 100}}, holds the keys of a group."""
    if isinstance(overrides, str):
        raise InputError(f"overrides is one string. Give a list, such as {overrides.split()!r}, or a dict.")
    if not isinstance(overrides, Mapping):
        return list(overrides)
    lines = []
    for key, value in overrides.items():
        if isinstance(value, Mapping) and "." not in str(key):
            lines += listed({f"{key}.{name}": inner for name, inner in value.items()})
        elif isinstance(value, os.PathLike):
            lines.append(path_override(key, os.fspath(value)))
        else:
            lines.append(f"{key}={_written(key, value)}")
    return lines


def _written(key: str, value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, bool):
        return json.dumps(value)
    if isinstance(value, int | float):
        return repr(value)
    if isinstance(value, str):
        return value if _PLAIN.fullmatch(value) else quoted(value)
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{name}:{_written(key, inner)}" for name, inner in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(_written(key, inner) for inner in value) + "]"
    raise InputError(
        f"the override {key} has the type {type(value).__name__}. Give a number, text, a path, a list or a dict."
    )

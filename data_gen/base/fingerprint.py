"""A hash of what a Python function computes, so that editing an equation invalidates its cached data."""

import dis
import functools
import hashlib
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from data_gen.base.errors import LIBRARIES


def fingerprint(*objects: Any) -> str:
    """Hash objects, including each function's code, defaults and closure, and the globals that it refers to.

    Installed libraries count by name only. Comments, line numbers and file names do not count, but a function's
    docstring does. The hash names cached data sets, so its value for given objects must never change.
    """
    digest = hashlib.sha256()
    for part in _parts(objects, {}):
        digest.update(part if isinstance(part, bytes) else part.encode())
        digest.update(b"\0")
    return digest.hexdigest()


def _parts(item: Any, seen: dict[int, Any]) -> Iterator[str | bytes]:
    if item is None or isinstance(item, str | bytes | int | float | complex | np.generic | Path | range | slice):
        yield repr(item)
    elif isinstance(item, np.ndarray) and item.dtype != object:
        yield from (f"{item.dtype}{item.shape}", item.tobytes())
    elif isinstance(item, set | frozenset):
        yield from sorted(map(fingerprint, item))
    elif id(item) in seen:
        yield "again"
    else:
        seen[id(item)] = item  # Holding the object keeps its id from being reused.
        yield type(item).__name__
        for child in children_of(item):
            yield from _parts(child, seen)


def children_of(item: Any) -> list[Any]:
    """Return the values that stand for an object in its fingerprint."""
    if isinstance(item, Mapping):
        return [part for pair in item.items() for part in pair]
    if isinstance(item, list | tuple | np.ndarray):
        return list(item)
    if isinstance(item, CodeType):
        return [item.co_code, item.co_names, *item.co_consts]
    if isinstance(item, MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, property):
        return [item.fget]
    if isinstance(item, ModuleType):
        return [item.__name__]
    if isinstance(item, FunctionType | type) and is_installed(item.__module__):
        return [item.__module__, item.__qualname__]
    if isinstance(item, FunctionType):
        cells = [cell.cell_contents for cell in item.__closure__ or ()]
        return [item.__code__, item.__defaults__, item.__kwdefaults__, cells, _globals_used(item, cells)]
    if isinstance(item, type):
        members = {name: value for name, value in vars(item).items() if callable(value) or not name.startswith("_")}
        return [item.__bases__, members]
    if hasattr(item, "__wrapped__"):
        return [item.__wrapped__]
    slots = {name: getattr(item, name, None) for name in getattr(type(item), "__slots__", ())}
    return [type(item), getattr(item, "__name__", None), getattr(item, "__dict__", None), slots]


def _globals_used(function: FunctionType, cells: list[Any]) -> list[Any]:
    """Return the globals that a function reads, and the attributes that it reads from the user's own modules."""
    instructions = [step for code in nested_code(function.__code__) for step in dis.get_instructions(code)]
    names = [step.argval for step in instructions if step.opname == "LOAD_GLOBAL"]
    attributes = [step.argval for step in instructions if step.opname in ("LOAD_ATTR", "LOAD_METHOD")]
    used = [function.__globals__.get(name) for name in names if name != "__file__"]
    modules = [item for item in used + cells if isinstance(item, ModuleType) and not is_installed(item.__name__)]
    return used + [vars(module).get(name) for module in modules for name in attributes]


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """Yield a code object, and those of all the functions and classes that it defines."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def is_installed(module_name: str | None) -> bool:
    package = (module_name or "").partition(".")[0]
    if package in ("data_gen", "__main__"):
        return False
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package in sys.stdlib_module_names or file.startswith(LIBRARIES)

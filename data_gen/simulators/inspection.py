"""Find the module-level values that a function can reach, and hash them so that two processes can compare them.

This differs from `data_gen.base.fingerprint`, which names stored data and must therefore never change. The hash here
names no file, and a difference costs at most a repeated run, so it can cover far more: private class attributes, data
frames and library objects.
"""

import ctypes
import dis
import hashlib
import random
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from data_gen.base.errors import LIBRARIES
from data_gen.base.fingerprint import children_of, fingerprint, nested_code

Variable = tuple[str, str]  # It holds the name of a module, and a name in it.
SCALARS = (type(None), str, bytes, int, float, complex, np.generic, PurePath, range, slice)
RANDOM_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
MAX_PLAIN_DEPTH = 8  # Containers that are nested more deeply are not plain data. This also ends a cycle.


def is_library(module_name: str, file: str | None) -> bool:
    """Return whether a module is part of Python, of lilan or of an installed package, rather than the user's own."""
    if file is None:
        return module_name.partition(".")[0] in sys.stdlib_module_names
    in_packages = not {"site-packages", "dist-packages"}.isdisjoint(PurePath(file).parts)
    return in_packages or file.startswith(LIBRARIES) or module_name.partition(".")[0] in ("lilan", "data_gen")


def is_library_module(module: ModuleType | None) -> bool:
    if module is None:
        return False
    return is_library(
        module.__name__, vars(module).get("__file__") or next(iter(vars(module).get("__path__", ())), None)
    )


def is_plain(value: Any, depth: int = 0) -> bool:
    """Return whether a value is plain data: a number, a string, an array, or a built-in container of those."""
    if isinstance(value, SCALARS) or (type(value) is np.ndarray and value.dtype != object):
        return True
    if type(value) not in (dict, list, tuple, set, frozenset) or depth > MAX_PLAIN_DEPTH:
        return False
    return all(is_plain(item, depth + 1) for item in (value.items() if isinstance(value, dict) else value))


def imported_names(code: CodeType, package: str) -> Iterator[str]:
    """Yield the absolute names that the code may import. `from a import b` yields both `a` and `a.b`."""
    for inner in nested_code(code):
        steps = [step for step in dis.get_instructions(inner) if step.opname != "EXTENDED_ARG"]
        for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                base = package.rsplit(".", level.argval - 1)[0] if level.argval else ""
                name = ".".join(filter(None, (base, step.argval)))
                yield from (name, *(f"{name}.{member}" for member in members.argval or ()))
        if {"import_module", "__import__"} & set(inner.co_names):
            yield from (constant for constant in inner.co_consts if isinstance(constant, str))


def assigned_globals(code: CodeType) -> set[str]:
    """Return the names that the code assigns to after a `global` statement."""
    steps = (step for inner in nested_code(code) for step in dis.get_instructions(inner))
    return {step.argval for step in steps if step.opname == "STORE_GLOBAL"}


def digest(value: Any, met: list[Any] | None = None) -> str:
    """Hash a value by its content, and append the functions, classes and modules that it holds to `met`.

    A function counts by its code, defaults and closure, but not by its module's variables, which have their own hashes.
    """
    hasher, seen, pending = hashlib.sha256(), {}, [(value, False)]
    while pending:  # A library's model can be nested too deeply for recursion.
        item, is_picklable = pending.pop()
        if isinstance(item, SCALARS):
            hasher.update(f"{item!r}\0".encode())
        elif type(item) is np.ndarray and item.dtype != object:
            hasher.update(f"{item.dtype}{item.shape}".encode() + item.tobytes())
        elif id(item) not in seen:
            if not isinstance(item, tuple | frozenset):  # Whether equal constants are one object varies by process.
                seen[id(item)] = item
            if met is not None and (callable(item) or isinstance(item, ModuleType)):
                met.append(item)
            parts, is_picklable = _parts(item, is_picklable)
            hasher.update(f"{type(item).__name__}{len(parts)}\0".encode())
            pending.extend((part, is_picklable) for part in parts)
    return hasher.hexdigest()


def _parts(item: Any, is_picklable: bool) -> tuple[list[Any], bool]:
    """Return the values that make up an object, and whether they are known to be picklable."""
    if (parts := _parts_of_builtin(item)) is not None:
        return parts, is_picklable
    attributes = getattr(item, "__dict__", {})
    if "__wrapped__" in attributes:  # It is a cached or just-in-time compiled function.
        return [attributes["__wrapped__"]], False
    if (torch := sys.modules.get("torch")) and torch.is_tensor(item):  # Its pickle holds a memory address.
        with suppress(RuntimeError, TypeError):
            return [item.detach().cpu().numpy()], False
    is_users = not is_library_module(sys.modules.get(type(item).__module__))
    with suppress(Exception):
        if not (is_picklable or is_users):
            cloudpickle.dumps(item)
        reduced = item.__reduce_ex__(4)
        if isinstance(reduced, str):
            return [reduced], False
        # The fourth and fifth parts of a reduction iterate over the items of a list or a dict.
        return [*reduced[:3], *(list(items or ()) for items in reduced[3:5])], is_picklable or not is_users
    # It holds a handle, such as a lock or an open file, which is different in every process.
    return [{name: value for name, value in attributes.items() if name[:1] != "_" and is_plain(value)}], False


def _parts_of_builtin(item: Any) -> list[Any] | None:
    if type(item) in (dict, list, tuple) or isinstance(item, ModuleType | MethodType | property):
        return children_of(item)
    if isinstance(item, set | frozenset):
        return sorted(repr(one) if isinstance(one, SCALARS) else type(one).__name__ for one in item)
    if isinstance(item, RANDOM_GENERATORS):  # Their state is meant to differ.
        return []
    if isinstance(item, ctypes.CDLL):
        return [vars(item)["_name"]]
    if isinstance(item, CodeType):
        return [fingerprint(item)]
    if isinstance(item, staticmethod | classmethod):
        return [item.__func__]
    if isinstance(item, FunctionType | type) and is_library_module(sys.modules.get(item.__module__)):
        return [item.__module__, item.__qualname__]
    if isinstance(item, FunctionType):
        return [item.__code__, item.__defaults__, item.__kwdefaults__, vars(item), *_closure(item)]
    if isinstance(item, type):
        members = vars(item).items()
        return [item.__bases__, {name: value for name, value in members if not _is_special(name) or callable(value)}]
    return None


def _closure(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The cell is empty.
            yield cell.cell_contents


def _is_special(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def is_importable(item: Any) -> bool:
    """Return whether a function or class is pickled by its name, so that a worker imports its module."""
    module_name, name = getattr(item, "__module__", None), getattr(item, "__qualname__", None)
    if not (isinstance(module_name, str) and isinstance(name, str)) or module_name == "__main__":
        return False
    found = sys.modules.get(module_name)
    for part in name.split("."):
        found = getattr(found, part, None)
    return found is item


class Reach:
    """The modules and module-level variables that a function can reach, as far as its code shows.

    Attributes
    ----------
    digests : dict
        The hash of each such variable. Of a library, only public numbers and strings count, since those are settings.
    by_value : list
        The hashes of the function itself, and of the globals that a script's or a notebook's functions use.
    modules : dict
        The imported modules that hold those variables, by name.
    names : set
        Every name and string in the user's code that the function reaches.
    imports : set
        The modules that this code may import while it runs.
    assigned : set
        The global names that this code assigns to.
    """

    def __init__(self, function: Any) -> None:
        self.digests: dict[Variable, str] = {}
        self.modules: dict[str, ModuleType] = {}
        self.names: set[str] = set()
        self.imports: set[str] = set()
        self.assigned: set[str] = set()
        self._met: list[Any] = []
        self._followed: dict[int, Any] = {}
        self.by_value = [digest(function, self._met)]
        self._close()

    def add_code(self, code: CodeType, package: str) -> None:
        """Include what further code can reach, such as that of a module which only the workers will import."""
        self._read(code, package)
        self._close()

    def _close(self) -> None:
        while True:
            while self._met:
                self._follow(self._met.pop())
            for name, module in list(self.modules.items()):
                for key, value in list(vars(module).items()):
                    if (name, key) not in self.digests and self._counts(module, key, value):
                        self.digests[name, key] = digest(value, self._met)
            if not self._met:
                return

    def _counts(self, module: ModuleType, name: str, value: Any) -> bool:
        if _is_special(name):
            return False
        if isinstance(value, int | float | str) and name[0] != "_":  # It may be read by getattr, under a computed name.
            return True
        return name in self.names and not is_library_module(module)

    def _follow(self, item: Any) -> None:
        if id(item) in self._followed:
            return
        self._followed[id(item)] = item
        if isinstance(item, ModuleType):
            is_pythons = item.__name__.partition(".")[0] in (*sys.stdlib_module_names, "__main__", "lilan", "data_gen")
            if sys.modules.get(item.__name__) is item and not is_pythons:
                self.modules[item.__name__] = item
            return
        if by_name := is_importable(item):
            self._met.append(sys.modules[item.__module__])
            self.names.add(item.__qualname__.partition(".")[0])
        if isinstance(item, FunctionType) and not is_library_module(sys.modules.get(item.__module__)):
            self._read(item.__code__, item.__globals__.get("__package__") or "")
            if not by_name:  # It is pickled together with the global values that it uses.
                used = {name for code in nested_code(item.__code__) for name in code.co_names}
                values = [item.__globals__[name] for name in sorted(used & item.__globals__.keys())]
                self.by_value.append(digest(values, self._met))

    def _read(self, code: CodeType, package: str) -> None:
        for inner in nested_code(code):
            self.names.update(inner.co_names, (constant for constant in inner.co_consts if isinstance(constant, str)))
        self.assigned |= assigned_globals(code)
        for name in set(imported_names(code, package)) - self.imports:
            self.imports.add(name)
            if (module := sys.modules.get(name)) and not is_library_module(module):
                self._met.append(module)

"""A simulator's function in the form in which it travels to a worker, with all that the worker needs to load it."""

import functools
import importlib
import io
import os
import pickle
import socket
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import cloudpickle

from data_gen.simulators.inspection import SCALARS, Variable, digest, is_importable
from data_gen.simulators.module_sources import ModuleSource, SourceFinder

_CACHED_FUNCTION = type(functools.cache(len))


def this_machine() -> str:
    """Return a name that two processes share if they can see each other's process ids."""
    namespace = ""
    with suppress(OSError):
        namespace = os.readlink("/proc/self/ns/pid")  # Containers may share their host's name.
    return f"{socket.gethostname()} {namespace}"


@dataclass(frozen=True)
class Program:
    """A function, and the state of the user's modules as the caller held it when the job started.

    Attributes
    ----------
    key : str
        Programs with the same key are interchangeable, so they may share idle workers.
    pickled : bytes
        The function, and the module-level values that the caller has set at run time.
    sources : dict
        The text of the user's modules.
    digests : dict
        The hash that each module-level variable must have once the program is loaded.
    environment : dict
        The environment variables that the caller has set or removed, of those that the code names.
    search_path : tuple of str
        The caller's `sys.path`.
    inherited : callable, optional
        The function itself, if the workers are forked from the caller and so inherit all of its state.
    """

    key: str
    pickled: bytes
    sources: Mapping[str, ModuleSource]
    digests: Mapping[Variable, str]
    environment: Mapping[str, str | None]
    search_path: tuple[str, ...]
    inherited: Callable[..., Any] | None = None
    job: int = field(default_factory=os.getpid)
    machine: str = field(default_factory=this_machine)

    def load(self, host_path: list[str]) -> tuple[Callable[..., Any], dict[Variable, str]]:
        """Load the function in a worker. Return it, and the hashes of the variables that differ from the caller's.

        `host_path` is the search path of the process that started the worker, such as a Dask worker.
        """
        sys.meta_path.insert(0, SourceFinder(self.sources))
        if self.inherited:
            return self.inherited, {}
        sys.path[:] = dict.fromkeys([*self.search_path, *host_path, *sys.path])
        for name, text in self.environment.items():
            os.environ.pop(name, None)
            os.environ.update({} if text is None else {name: text})
        function, values = _Unpickler(io.BytesIO(self.pickled)).load()
        modules = {name: importlib.import_module(name) for name, _ in (*self.digests, *values)}
        for (module, name), value in values.items():
            setattr(modules[module], name, value)
        found = {}
        for module, name in self.digests:
            found[module, name] = digest(getattr(modules[module], name)) if hasattr(modules[module], name) else ""
        return function, {variable: own for variable, own in found.items() if own != self.digests[variable]}


def value_of(variable: Variable) -> Any:
    module, name = variable
    return getattr(importlib.import_module(module), name)


def pickled(function: Callable[..., Any], sent: list[Variable], shared: list[Variable]) -> bytes:
    """Pickle a function together with the values of the variables `sent`.

    The mutable objects in the variables `shared` are pickled as references to those variables. After
    `from model import SETTINGS`, a script's function then changes the dict that the worker's `model` reads, not a copy.
    """
    values = {variable: value_of(variable) for variable in sent}
    buffer = io.BytesIO()
    _Pickler(buffer, shared).dump((function, values))
    return buffer.getvalue()


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, shared: list[Variable]) -> None:
        super().__init__(file)
        self.shared = {id(value_of(variable)): variable for variable in shared}

    def persistent_id(self, item: Any) -> Variable | None:
        return None if isinstance(item, (*SCALARS, tuple, type)) else self.shared.get(id(item))

    def reducer_override(self, item: Any) -> Any:
        """Pickle a cached function of a script or a notebook by value, since a worker cannot look up its name."""
        if isinstance(item, _CACHED_FUNCTION) and not is_importable(item):
            return _cached, (item.__wrapped__, item.cache_parameters())
        return super().reducer_override(item)


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, variable: Variable) -> Any:
        return value_of(variable)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)

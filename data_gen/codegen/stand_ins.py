"""Copies of a user's functions, and of all the objects that they reach, in which `math` and `numpy` accept symbols.

The trace runs on these copies, so that it leaves no symbol behind in the user's own objects.
"""

import abc
import builtins
import copy
import functools
import math
import random
from collections.abc import Callable
from functools import reduce
from types import CellType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NoReturn

import numpy as np

from data_gen.base.fingerprint import is_installed, nested_code
from data_gen.codegen.paths import refuse
from data_gen.codegen.special import exp1, expn
from data_gen.codegen.traced_numpy import CONSTRUCTORS
from data_gen.codegen.traced_values import FORMULAS, Traced, as_number, calculate, python_extreme

MAX_COPIED = 10_000  # A container with more entries is taken for plain data, which would only be slow to copy.
_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState)


class _AnyFloat(type):
    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, float | Traced)


class _Float(float, metaclass=_AnyFloat):
    """A replacement for Python's `float` that lets a symbol through."""

    dtype = np.dtype(float)  # NumPy reads this attribute when it is given dtype=float.

    def __new__(cls, value: Any = 0.0) -> Any:
        return as_number(value).item() if isinstance(value, Traced) else float(value)


class _Float64(_Float):
    def __new__(cls, value: Any = 0.0) -> Any:
        return as_number(value) if isinstance(value, Traced) else np.float64(value)


def _extreme(builtin: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap Python's max or min, so that on symbols it records a selection and not a branch."""

    def function(*given: Any, **options: Any) -> Any:
        values = list(given if len(given) > 1 else given[0])
        if options or not any(isinstance(value, Traced) for value in values):
            return builtin(values, **options)
        return reduce(functools.partial(python_extreme, builtin.__name__), values)

    return function


def _from_math(name: str) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        if not any(isinstance(argument, Traced) for argument in arguments):
            return getattr(math, name)(*arguments)
        if name == "log" and len(arguments) == 2:
            return function(arguments[0]) / function(arguments[1])
        return calculate(name, *arguments, is_python=True)

    return function


class _Random:
    """A replacement for a random module, generator or function, which ends the trace when it is called."""

    def __getattr__(self, name: str) -> "_Random":
        return self

    def __call__(self, *arguments: Any, **options: Any) -> NoReturn:
        refuse("it draws random numbers")


def _with(module: ModuleType, **changes: Any) -> ModuleType:
    other = ModuleType(module.__name__)
    vars(other).update(vars(module), **changes)
    return other


_MATH = {name: _from_math(name) for name in FORMULAS if hasattr(math, name) and name != "remainder"}
_NUMPY: dict[str, Any] = {**CONSTRUCTORS, "float64": _Float64, "double": _Float64, "random": _Random()}
_BUILTINS = {"max": _extreme(max), "min": _extreme(min), "float": _Float}
_REPLACED: dict[int, Any] = {
    id(math): _with(math, **_MATH),
    id(np): _with(np, **_NUMPY),
    id(random): _Random(),
    **{id(getattr(math, name)): function for name, function in _MATH.items()},
    **{id(getattr(np, name)): function for name, function in _NUMPY.items()},
    **{id(function): function for function in (exp1, expn)},  # These accept symbols as they are.
}


class StandIns:
    """A deep copier of the user's functions, classes and objects, which swaps in replacements that accept symbols."""

    def __init__(self) -> None:
        self.known = dict(_REPLACED)
        self.originals: list[Any] = []  # Holding them keeps their ids from being reused.
        self.namespaces: dict[int, dict[str, Any]] = {}

    def of(self, item: Any) -> Any:
        """Return the traceable copy of an item, or the item itself if it is a constant or belongs to a library."""
        if id(item) in self.known:
            return self.known[id(item)]
        if isinstance(item, _GENERATORS) or isinstance(getattr(item, "__self__", None), _GENERATORS):
            return _Random()
        if isinstance(item, FunctionType):
            return item if is_installed(item.__module__) else self._function(item)
        if isinstance(item, ModuleType):
            return item if is_installed(item.__name__) else self._module(item)
        if isinstance(item, type):
            return self._class(item)
        if type(item) in (list, dict) and len(item) <= MAX_COPIED:
            return self._container(item)
        if type(item) is tuple and len(item) <= MAX_COPIED:
            return tuple(map(self.of, item))
        if isinstance(item, MethodType):
            return MethodType(self.of(item.__func__), self.of(item.__self__))
        if isinstance(item, functools.partial):
            return functools.partial(self.of(item.func), *self.of(item.args), **self.of(item.keywords))
        if isinstance(item, staticmethod | classmethod):
            return type(item)(self.of(item.__func__))
        if isinstance(item, property):
            return property(self.of(item.fget), self.of(item.fset))
        if type(item).__name__ in ("_lru_cache_wrapper", "CPUDispatcher"):  # functools.cache and numba.njit make these.
            return self.of(item.__wrapped__)
        return self._instance(item)

    def _note(self, original: Any, other: Any) -> Any:
        """Register a copy. This must precede copying the original's parts, since they may refer back to it."""
        self.originals.append(original)
        self.known[id(original)] = other
        return other

    def _function(self, function: FunctionType) -> FunctionType:
        own = function.__globals__
        if id(own) not in self.namespaces:
            self.namespaces[id(own)] = _BUILTINS | own | {"__builtins__": vars(builtins) | {"__import__": self._import}}
        namespace, cells = self.namespaces[id(own)], function.__closure__ or ()
        closure = tuple(self.known.get(id(cell)) or self._note(cell, CellType()) for cell in cells)
        other = self._note(function, FunctionType(function.__code__, namespace, function.__name__, None, closure))
        other.__defaults__, other.__kwdefaults__ = self.of(function.__defaults__), self.of(function.__kwdefaults__)
        vars(other).update(self.of(vars(function)))
        for name, cell, original in zip(function.__code__.co_freevars, closure, cells, strict=True):
            if original != CellType():  # An empty cell has no contents to copy.
                contents = original.cell_contents
                cell.cell_contents = contents if name == "__class__" else self.of(contents)
        for name in {name for code in nested_code(function.__code__) for name in code.co_names} & own.keys():
            if namespace[name] is own[name]:
                namespace[name] = self.of(own[name])
        return other

    def _import(self, *arguments: Any, **options: Any) -> ModuleType:
        """Replace `__import__`, so that an import inside a traced function also gives a traceable module."""
        return self.of(__import__(*arguments, **options))

    def _module(self, module: ModuleType) -> ModuleType:
        other = self._note(module, ModuleType(module.__name__))
        other.__getattr__ = lambda name: self.of(getattr(module, name))
        return other

    def _container(self, container: list[Any] | dict[Any, Any]) -> Any:
        other = self._note(container, container.copy())
        for key in range(len(container)) if isinstance(container, list) else list(container):
            other[key] = self.of(container[key])
        return other

    def _class(self, original: type) -> type:
        """Return a subclass whose methods are traceable copies, or the class itself if subclassing it is unsafe."""
        own = [base for base in original.__mro__ if not is_installed(base.__module__)]
        has_hooks = type(original) not in (type, abc.ABCMeta) or any("__init_subclass__" in vars(base) for base in own)
        if original not in own or has_hooks or issubclass(original, BaseException):
            return original
        metaclass: Any = type(original)
        other = self._note(original, metaclass(original.__name__, (original,), {"__slots__": ()}))
        members = {name: member for base in reversed(original.__mro__) for name, member in vars(base).items()}
        for name, member in members.items():
            if not name.startswith("__") or isinstance(member, FunctionType):
                stand_in = self.of(member)
                if stand_in is not member:
                    setattr(other, name, stand_in)
        return other

    def _instance(self, item: Any) -> Any:
        kind = self.of(type(item))
        if (kind is type(item) and kind is not SimpleNamespace) or not hasattr(item, "__dict__"):
            return item
        try:
            other = copy.copy(item)
            if kind is not SimpleNamespace:
                object.__setattr__(other, "__class__", kind)
        except Exception:  # A user's class may forbid copying with any exception.
            return item
        self._note(item, other)
        vars(other).update({name: self.of(value) for name, value in vars(item).items()})
        return other

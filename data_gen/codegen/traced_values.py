"""The symbols and arrays that a user's function is called on, which record its arithmetic by operator overloading.

A symbol behaves exactly like the number that it stands for, or else it ends the trace.
"""

import numbers
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np

from data_gen.codegen.formulas import TRUTHS, Formula, formulas, interpolated, where
from data_gen.codegen.graph import Value, if_less
from data_gen.codegen.paths import refuse, this_path, unwatched

# A value that depends on neither time nor state is computed once for each cell. It must round as it does in Python,
# since a comparison that ties in it would fall the wrong way for the whole solve.
FORMULAS = formulas(as_written=False)
_FIXED_FORMULAS = formulas(as_written=True)
_BITWISE = {f"bitwise_{name}": f"logical_{name}" for name in ("and", "or", "xor")} | {"invert": "logical_not"}
# NumPy gives the ufuncs these meanings if all arguments are Booleans. Most other ufuncs would give float16 or int8.
_OF_TRUTHS = {
    **_BITWISE,
    **dict.fromkeys(("add", "maximum", "fmax"), "logical_or"),
    **dict.fromkeys(("multiply", "minimum", "fmin"), "logical_and"),
    **{name: name for name in (*TRUTHS, "divide")},
}


class _RecordsNumPy:
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _call_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        from data_gen.codegen.traced_numpy import call_function  # That module imports this one.

        return call_function(function, arguments, options)


class Traced(_RecordsNumPy):
    """A symbol that stands for one number, and that `moves` if it depends on the time or the states.

    With `is_truth` it stands for a bool. With `is_python` it stands for Python's own float or bool, and not NumPy's:
    True + True is 2 in Python, but True in NumPy.
    """

    __slots__ = ("is_python", "is_truth", "moves", "value")
    shape, ndim, size, imag = (), 0, 1, 0.0

    def __init__(self, value: Value, moves: bool, is_truth: bool = False, is_python: bool = False) -> None:
        self.value, self.moves, self.is_truth, self.is_python = value, moves, is_truth, is_python

    def __bool__(self) -> bool:
        return this_path().decide(self.value) if self.value.constant is None else bool(self.value.constant)

    def __float__(self) -> float:
        if self.value.constant is None:
            refuse("it hands a state, an input or the time to code that takes only floats")
        return self.value.constant

    def __int__(self) -> int:
        if self.value.constant is None:
            _refuse_whole_number()
        return int(self.value.constant)

    def __index__(self) -> NoReturn:
        refuse("it indexes or counts with a state, an input or the time")

    def __hash__(self) -> NoReturn:
        refuse("it looks up a state, an input or the time in a dict, a set or a cache")

    def __round__(self, digits: int | None = None) -> NoReturn:
        refuse("it calls Python's round, where np.rint would compile")

    def __format__(self, form: str) -> str:
        return "(a symbol)"

    def __deepcopy__(self, memo: Any) -> "Traced":
        return self

    def __getattr__(self, name: str) -> Any:
        """Offer each ufunc as a method, because np.exp on a plain object array calls each entry's method `exp`."""
        if name not in FORMULAS:
            raise AttributeError(name)
        return partial(calculate, name, self)

    @property
    def real(self) -> "Traced":
        return self

    def item(self) -> "Traced":
        return Traced(self.value, self.moves, self.is_truth, is_python=True)


numbers.Real.register(Traced)
_NUMBERS = (Traced, float, int, np.bool_, numbers.Number)  # The usual types come first, for speed.


def _refuse_whole_number() -> NoReturn:
    refuse("it casts a state, an input or the time to a whole number, where np.floor would compile")


def value_of(number: Any) -> Value:
    """Return the graph node of a symbol or a real number, and end the trace for anything else."""
    graph = this_path().graph
    if isinstance(number, np.ndarray) and number.ndim == 0:  # np.where returns such an array for scalars.
        number = objects(number)[()]
    if type(number) is Traced:
        if number.value.graph is not graph:
            refuse("it keeps one of lilan's symbols from an earlier call")
        return number.value
    if not isinstance(number, (float, np.bool_, numbers.Real)):
        refuse(f"it calculates with a {type(number).__name__}, which is no real number")
    return graph.value(float(number))


def is_truth(number: Any) -> bool:
    return number.is_truth if type(number) is Traced else isinstance(number, (bool, np.bool_))


def _is_python(number: Any) -> bool:
    return number.is_python if type(number) is Traced else not isinstance(number, np.generic)


def _any_moves(operands: Sequence[Any]) -> bool:
    return any(type(operand) is Traced and operand.moves for operand in operands)


def recorded(formula: Formula, *operands: Any, is_truth: bool = False, is_python: bool = False) -> Traced:
    this_path().count_operation()
    return Traced(formula(*map(value_of, operands)), _any_moves(operands), is_truth, is_python)


def calculate(name: str, *operands: Any, is_python: bool = False) -> Traced:
    """Record the ufunc of this name on scalar operands, following NumPy's or Python's rules for Booleans."""
    if all(map(is_truth, operands)):
        if is_python and name == "invert":
            return calculate("subtract", -1, *operands, is_python=True)
        if not is_python or name in _BITWISE:
            if name not in _OF_TRUTHS:
                refuse(f"it calls {name} on comparisons alone")
            name = _OF_TRUTHS[name]
    if name not in FORMULAS:
        refuse(f"it calls {name}, which lilan cannot write as C")
    formula = (FORMULAS if _any_moves(operands) else _FIXED_FORMULAS)[name]
    return recorded(formula, *operands, is_truth=name in TRUTHS, is_python=is_python)


def _operator(name: str, is_reflected: bool = False) -> Callable[..., Any]:
    """Build an operator method of `Traced`. For an array operand it defers to NumPy, which calls back per entry."""
    ufunc = getattr(np, name)

    @unwatched
    def method(self: Traced, *others: Any) -> Any:
        operands = (*others, self) if is_reflected else (self, *others)
        if others and not isinstance(others[0], _NUMBERS):
            is_sequence = isinstance(others[0], list | tuple) and not self.is_python and name != "multiply"
            return ufunc(*operands) if is_sequence else NotImplemented
        return calculate(name, *operands, is_python=all(map(_is_python, operands)))

    return method


_ARITHMETIC = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power"}
_ARITHMETIC |= {"mod": "remainder", "floordiv": "floor_divide"}
_ARITHMETIC |= {name: f"bitwise_{name}" for name in ("and", "or", "xor")}
_ONE_SIDED = {"lt": "less", "gt": "greater", "le": "less_equal", "ge": "greater_equal", "eq": "equal"}
_ONE_SIDED |= {"ne": "not_equal", "neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert"}
for _method, _name in (_ARITHMETIC | _ONE_SIDED).items():
    setattr(Traced, f"__{_method}__", _operator(_name))
for _method, _name in _ARITHMETIC.items():
    setattr(Traced, f"__r{_method}__", _operator(_name, is_reflected=True))


class TracedArray(_RecordsNumPy, np.ndarray):  # type: ignore[misc]
    """An object array of symbols that stands for an array of float64, or of bool if its entries are Booleans."""

    __array_priority__ = 1.0  # This makes matrix.dot(y), which does not dispatch, return a TracedArray.

    def __getitem__(self, key: Any) -> Any:
        entry = super().__getitem__(_decided(key))
        return np.float64(entry) if type(entry) is float else entry

    def __iter__(self) -> Any:
        return (self[index] for index in range(len(self)))

    def __setitem__(self, key: Any, value: Any) -> None:
        first = self.flat[0] if self.size else None
        if first is not None:  # NumPy's own functions fill empty arrays, which have no type yet.
            value = for_each(as_truth if is_truth(first) else as_number, value)
        is_mask = isinstance(key, TracedArray) and key.shape == self.shape and all(map(is_truth, key.flat))
        if is_mask and np.size(value) == 1:  # An assignment such as y[y < 0] = 0 needs no branch.
            key, value = ..., for_each(chosen, key, np.ravel(objects(value))[0], self)
        super().__setitem__(_decided(key), value)

    def astype(self, dtype: Any, *arguments: Any, copy: bool = True, **options: Any) -> Any:  # type: ignore[override]
        """Cast as ndarray.astype does, and end the trace at a cast that a symbol cannot represent exactly."""
        dtype, has_truths = np.dtype(dtype), any(map(is_truth, self.flat))
        if dtype.kind in "iub" and not any(type(entry) is Traced for entry in self.flat):
            return objects(self).astype(float).astype(dtype)
        if dtype.kind == "b":
            return for_each(as_truth, self)
        if dtype.kind in "iu" and not has_truths:
            _refuse_whole_number()
        if dtype not in (float, object, int):
            refuse(f"it casts a state, an input or the time to {dtype}")
        return for_each(as_number, self) if copy or has_truths else self

    def tolist(self) -> Any:
        return objects(for_each(lambda entry: entry.item() if hasattr(entry, "item") else entry, self)).tolist()

    def tobytes(self, *arguments: Any, **options: Any) -> NoReturn:
        refuse("it reads the bytes of an array of states")


def _decided(key: Any) -> Any:
    """Return an index in which each symbolic mask is made concrete, by branching on each of its entries."""
    if isinstance(key, tuple):
        return tuple(map(_decided, key))
    if not isinstance(key, TracedArray):
        return key
    if not all(map(is_truth, key.flat)):
        refuse("it indexes with a state, an input or the time")
    return np.array([bool(entry) for entry in key.flat], bool).reshape(key.shape)


def as_number(entry: Any) -> Any:
    """Convert an entry as an array of float64 would on storing it."""
    if type(entry) is Traced:
        return Traced(entry.value, entry.moves) if entry.is_truth or entry.is_python else entry
    return np.float64(value_of(entry).constant)


def as_truth(entry: Any) -> Any:
    """Convert an entry as an array of bool would on storing it."""
    if type(entry) is not Traced:
        return np.bool_(entry)
    truth = entry.value if entry.is_truth else where(entry.value, 1, 0)
    return Traced(truth, entry.moves, is_truth=True)


def chosen(condition: Any, then: Any, otherwise: Any) -> Any:
    """Record np.where on scalar operands."""
    return recorded(where, condition, then, otherwise, is_truth=is_truth(then) and is_truth(otherwise))


def python_extreme(name: str, first: Any, other: Any) -> Traced:
    """Record Python's max or min, which keeps the first operand unless the other is strictly beyond it."""

    def formula(a: Value, b: Value) -> Value:
        return if_less(a, b, b, a) if name == "max" else if_less(b, a, b, a)

    return recorded(formula, first, other, is_python=_is_python(first) and _is_python(other))


def interpolate(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    """Record np.interp, whose points and table may both hold symbols."""
    xp, fp = objects(xp), objects(fp)
    if period is not None or xp.ndim != 1 or xp.shape != fp.shape or len(xp) < 2:
        refuse("it gives np.interp a period, or no table of two or more rows")
    table = [*xp, *fp, fp[0] if left is None else left, fp[-1] if right is None else right]
    *entries, below, above = map(value_of, table)
    knots, heights, table_moves = entries[: len(xp)], entries[len(xp) :], _any_moves(table)

    def at(point: Any) -> Traced:
        this_path().count_operation()
        return Traced(interpolated(value_of(point), knots, heights, below, above), table_moves or _any_moves([point]))

    return for_each(at, x)


def objects(given: Any) -> np.ndarray:
    """Convert to a plain object array, on which NumPy does not dispatch back to this module."""
    if type(given) is Traced:
        holder = np.empty((), object)
        holder[()] = given
        return holder
    if isinstance(given, np.ndarray) and type(given).__module__.startswith("numpy") and type(given) is not np.ndarray:
        refuse(f"it calculates with a {type(given).__name__}, whose operators are not an array's")
    return np.asarray(given, object)


def as_traced(result: Any) -> Any:
    """Wrap the object arrays in a result of NumPy's as `TracedArray`s, each with entries of a single type."""
    if isinstance(result, list | tuple):
        return type(result)(map(as_traced, result))
    if not isinstance(result, np.ndarray) or result.dtype != object:
        return result
    if result.ndim == 0:
        return np.asarray(result)[()]
    if 0 < sum(map(is_truth, result.flat)) < result.size:
        result = np.frompyfunc(as_number, 1, 1)(objects(result))
    return result.view(TracedArray)


def for_each(function: Callable[..., Any], *arguments: Any) -> Any:
    return as_traced(np.frompyfunc(function, len(arguments), 1)(*map(objects, arguments)))


@unwatched
def _call_ufunc(ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    name = ufunc.__name__
    if ufunc.nout > 1 or (ufunc.signature and name != "matmul"):
        refuse(f"it calls {name}, which lilan cannot write as C")
    (out,), mask, dtype = options.pop("out", (None,)), options.pop("where", True), options.pop("dtype", None)
    for hint in ("casting", "order", "subok"):
        options.pop(hint, None)
    arrays = [_decided(given) if (method, place) == ("at", 1) else objects(given) for place, given in enumerate(inputs)]
    if method == "reduceat":
        arrays[1] = inputs[1]
    is_total = method in ("reduce", "accumulate", "reduceat")
    if is_total or dtype is not None:
        arrays[0] = _cast(arrays[0], name, dtype)

    def on_entries(*entries: Any) -> Any:
        return calculate(name, *entries) if any(type(entry) is Traced for entry in entries) else ufunc(*entries)

    function = ufunc if name == "matmul" else np.frompyfunc(on_entries, ufunc.nin, 1, identity=ufunc.identity)
    result = as_traced(getattr(function, method)(*arrays, **options))
    if mask is not True:
        if out is None or method != "__call__":
            refuse(f"it gives {name} where= without out=")
        result = for_each(chosen, mask, result, out)
    if out is None:
        return result
    out[...] = result
    return out


def _cast(entries: np.ndarray, name: str, dtype: Any) -> np.ndarray:
    """Cast entries to the type in which a ufunc works. A sum or a product treats Booleans as numbers."""
    if name in TRUTHS:
        return objects(for_each(as_truth, entries)) if name.startswith("logical") else entries
    if dtype is not None and np.dtype(dtype) not in (float, object):
        refuse(f"it calls {name} with dtype={np.dtype(dtype)}")
    return objects(for_each(as_number, entries)) if dtype is not None or name in ("add", "multiply") else entries

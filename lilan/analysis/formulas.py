"""Arithmetic on named values, read from a user's text. The text is parsed into a tree, and is never run as code."""

import ast
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.base.names import matching

MAX_LENGTH, MAX_DEPTH = 2000, 200  # These limits on characters and on nesting keep within Python's recursion limit.
OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
FUNCTIONS: dict[str, np.ufunc] = {
    "exp": np.exp,
    "log": np.log,
    "ln": np.log,
    "log10": np.log10,
    "log2": np.log2,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
}
NO_SUCH_NAME = "there is no '{}'"
Node = float | str | tuple[np.ufunc, tuple["Node", ...]]  # a number, a name, or an operation with its arguments


@dataclass(frozen=True)
class Formula:
    """A parsed formula, which is called with a mapping from its `names` to numbers or arrays."""

    text: str
    tree: Node
    names: tuple[str, ...]

    def __call__(self, values: Mapping[str, Any]) -> Any:
        with np.errstate(all="ignore"):
            return _evaluated(self.tree, values)

    @property
    def is_a_name(self) -> bool:
        return isinstance(self.tree, str)


def parse_formula(text: str, names: Sequence[str], unknown: Callable[[str], str] = NO_SUCH_NAME.format) -> Formula:
    """Parse a formula of numbers, `names`, + - * / ^, brackets and FUNCTIONS. A name may hold signs, as Li+ does.

    `unknown` gives the message that refuses any other name.
    """
    text = text.strip()
    if name := matching(text, names):
        return Formula(name, name, (name,))
    if len(text) > MAX_LENGTH:
        raise InputError(f"a formula may have {MAX_LENGTH} characters, and this has {len(text):,}")
    plain, stand_ins = _with_plain_names(text, names)
    used: list[str] = []

    def name_of(word: str) -> str:
        name = stand_ins.get(word) or matching(word, names)
        if name is None:
            raise InputError(unknown(word))
        used.append(name)
        return name

    try:
        with warnings.catch_warnings(action="ignore"):  # Python's advice on its own syntax
            syntax = ast.parse(plain.replace("^", "**").replace("\u2212", "-"), mode="eval")
        tree = _tree(syntax.body, name_of, MAX_DEPTH)
    except InputError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError):
        raise InputError(
            f"cannot read '{text[:60]}'. A formula has names, numbers, + - * / ^, brackets and {listing(FUNCTIONS, 20)}"
        ) from None
    return Formula(text, tree, tuple(dict.fromkeys(used)))


def _with_plain_names(text: str, names: Sequence[str]) -> tuple[str, dict[str, str]]:
    """Replace each name in the text by an identifier, longest first, and return the names by their identifiers too."""
    present = sorted((name for name in names if name in text and re.search(r"[^\W\d]", name)), key=len, reverse=True)
    if "#" in text and not any("#" in name for name in present):  # Python would drop the rest as a comment
        raise InputError(f"cannot read '{text[:60]}'. A formula holds no #")
    if not present:
        return text, {}
    words = {name: f"lilan_name_{index}" for index, name in enumerate(present)}
    anywhere = re.compile(rf"(?<![\w.])(?:{'|'.join(map(re.escape, present))})(?![\w(])")
    return anywhere.sub(lambda found: words[found[0]], text), {word: name for name, word in words.items()}


def _tree(node: ast.expr, name_of: Callable[[str], str], depth: int) -> Node:
    if depth == 0:
        raise RecursionError
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return float(number)
        case ast.Name(id=word):
            return name_of(word)
        case ast.BinOp(left, operator, right) if type(operator) in OPERATORS:
            operation, arguments = OPERATORS[type(operator)], [left, right]
        case ast.UnaryOp(sign, operand) if type(sign) in OPERATORS:
            operation, arguments = OPERATORS[type(sign)], [operand]
        case ast.Call(ast.Name(id=word), arguments, []) if word in FUNCTIONS and FUNCTIONS[word].nin == len(arguments):
            operation = FUNCTIONS[word]
        case ast.Call(ast.Name(id="min" | "max" as word), [_], []):
            raise InputError(
                f"{word} in a formula compares two values, as in {word}(a, b). For an extreme over time, let the "
                "simulator return it as a per-run number"
            )
        case _:
            raise SyntaxError
    return operation, tuple(_tree(argument, name_of, depth - 1) for argument in arguments)


def _evaluated(node: Node, values: Mapping[str, Any]) -> Any:
    if isinstance(node, str):
        return values[node]
    if isinstance(node, tuple):
        operation, arguments = node
        return operation(*(_evaluated(argument, values) for argument in arguments))
    return node

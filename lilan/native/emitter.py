"""Write numbers as C tables, and perceptrons as C statements. No text from a surrogate's file passes through here."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.arrays import divide_up
from data_gen.base.errors import InputError
from lilan.saved.file import Weights
from lilan.scaling.in_distribution import Ellipsoid
from lilan.scaling.small_network import SmallNetwork

LANES = 16  # The widest vector, that of AVX-512, holds this many floats. Tables are padded to multiples of it.
MAX_TILE = 12  # So many outputs at once hide a multiply-add's latency, and still fit AVX2's 16 registers.
_TYPES = {"float": (np.float32, "{:.8e}f"), "double": (np.float64, "{!r}"), "int": (np.int32, "{:d}")}


def literal(value: float) -> str:
    return f"({float(value)!r})"


def corrupt(fault: str) -> InputError:
    """Return the error for a file that cannot be written as C. `fault` completes a sentence about the surrogate."""
    return InputError(f"the surrogate {fault}. Restore the file or train again.")


def stored_array(weights: Weights, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if name not in weights or weights[name].shape != shape:
        raise InputError("the surrogate's weights do not fit its architecture. Restore the file or train again.")
    return weights[name]


@dataclass(frozen=True)
class Layer:
    weight: str  # This and the next two fields are the names of C tables.
    bias: str
    of_time: str | None  # If the last input is time, these are its weights, and `weight` and `n_in` leave it out.
    n_in: int
    n_out: int


def tile_size(n_out: int) -> int:
    """Return the size that splits a layer's outputs into the fewest tiles, as evenly as possible."""
    return divide_up(n_out, divide_up(n_out, MAX_TILE))


class Emitter:
    """A collector of the constant tables of one C file, which checks the stored weights as it writes them."""

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        self.tables: list[str] = []
        self._unnamed: dict[tuple[str, bytes], str] = {}

    def table(self, values: ArrayLike, kind: str = "float", name: str | None = None) -> str:
        """Define a flat constant array, and return its name. Equal tables without a given name are shared."""
        dtype, form = _TYPES[kind]
        with np.errstate(over="ignore"):
            flat = np.asarray(values).astype(dtype).ravel()
        if not np.isfinite(flat).all():
            raise corrupt("holds numbers that are not finite")
        if name is None:
            fresh = f"table_{len(self.tables)}"
            if (name := self._unnamed.setdefault((kind, flat.tobytes()), fresh)) != fresh:
                return name
        items = [form.format(value) for value in flat.tolist()] or ["0"]
        lines = ",\n    ".join(", ".join(items[start : start + 6]) for start in range(0, len(items), 6))
        self.tables.append(f"static const __attribute__((unused)) {kind} {name}[{len(items)}] = {{\n    {lines}\n}};")
        return name

    def weight(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        return stored_array(self.weights, name, shape)

    def layer(self, weight: np.ndarray, bias: np.ndarray, timed: bool = False) -> Layer:
        """Emit the tables of one linear layer, from a stack of weights (stack, n_in, n_out)."""
        of_time = None
        if timed:
            of_time = self.table(weight[:, -1])
            weight = weight[:, :-1]
        stack, n_in, n_out = weight.shape
        tiles = np.split(weight, range(tile_size(n_out), n_out, tile_size(n_out)), axis=2)
        tile_by_tile = np.hstack([tile.reshape(stack, -1) for tile in tiles])
        return Layer(weight=self.table(tile_by_tile), bias=self.table(bias), of_time=of_time, n_in=n_in, n_out=n_out)

    def perceptron(self, name: str, sizes: list[int], stack: int = 1, timed: bool = False) -> list[Layer]:
        """Emit the layers of a stored perceptron. If `timed`, its last input is time, as `apply_with_time` expects."""
        return [
            self.layer(
                self.weight(f"{name}.layers.{index}.weight", (stack, n_in, n_out)),
                self.weight(f"{name}.layers.{index}.bias", (stack, 1, n_out)),
                timed=timed and index == 0,
            )
            for index, (n_in, n_out) in enumerate(pairwise(sizes))
        ]


def apply(layers: list[Layer], source: str, target: str, member: str = "0") -> list[str]:
    """Return the C statements for target = perceptron(source), for one member of a stack."""
    hidden = [f"hidden{index}" for index in range(len(layers) - 1)]
    lines = [f"vec {name}[{layer.n_out}];" for name, layer in zip(hidden, layers, strict=False)]
    for layer, x, y in zip(layers, [source, *hidden], [*hidden, target], strict=True):
        sizes = f"{layer.n_in}, {layer.n_out}, {tile_size(layer.n_out)}"
        tables = f"{layer.weight} + {member} * {layer.n_in * layer.n_out}, {layer.bias} + {member} * {layer.n_out}"
        lines.append(f"dense({sizes}, {tables}, {x}, {y}, {int(layer is not layers[-1])});")
    return block(lines) if hidden else lines


def small_network(network: SmallNetwork, emitter: Emitter) -> list[str]:
    """Return the C statements for output = network(features)."""
    return apply([emitter.layer(weight[None], bias) for weight, bias in network.layers], "features", "output")


def apply_with_time(layers: list[Layer], source: str, target: str, member: str = "0") -> list[str]:
    """Return the C that finishes a timed perceptron at one time, after `apply` has put its first layer in `source`."""
    first = layers[0]
    of_time = f"{first.of_time}[{member} * {first.n_out} + i]"
    start = each(first.n_out, f"timed[i] = hyperbolic_tangent(({source})[i] + time * {of_time});")
    return block([f"vec timed[{first.n_out}];", start, *apply(layers[1:], "timed", target, member)])


def distribution_check(ellipsoids: Sequence[Ellipsoid], emitter: Emitter) -> str:
    """Return a C expression for the mask of the lanes whose `traits` lie outside all the ellipsoids."""
    if not ellipsoids:
        return "(ivec){0}"
    centres = emitter.table([one.centre for one in ellipsoids])
    axes = emitter.table(np.concatenate([row for one in ellipsoids for row in one.axes]))
    return f"unfamiliar({len(ellipsoids)}, {len(ellipsoids[0].centre)}, {centres}, {axes}, traits)"


def each(count: int, statement: str) -> str:
    return f"for (int i = 0; i < {count}; i++) {statement}"


def each_member(count: int, lines: list[str], name: str = "member") -> list[str]:
    return block(lines, f"for (int {name} = 0; {name} < {count}; {name}++) ")


def block(lines: list[str], head: str = "") -> list[str]:
    return [head + "{", *(f"    {line}" for line in lines), "}"]

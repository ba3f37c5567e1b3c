"""Named outputs that may be fields. The states are their values end to end, each field's in C order."""

import itertools
import math
from collections.abc import Mapping

Shapes = Mapping[str, tuple[int, ...]]  # () for a single number
MOST_STATES = 1_100_000
MOST_UNNAMED = 256  # columns of a bare array that count as states of their own. More are one field


def count_states(shapes: Shapes) -> int:
    return sum(map(math.prod, shapes.values()))


def state_names_of(shapes: Shapes) -> list[str]:
    """Such as V, u[0,0], u[0,1]."""
    names = []
    for name, shape in shapes.items():
        indices = itertools.product(*(map(str, range(length)) for length in shape))
        names += [f"{name}[{','.join(index)}]" for index in indices] if shape else [name]
    return names


def places_of(shapes: Shapes) -> dict[str, slice]:
    """Where each output lies among the states."""
    sizes = [math.prod(shape) for shape in shapes.values()]
    ends = itertools.accumulate(sizes)
    return {name: slice(end - size, end) for name, size, end in zip(shapes, sizes, ends, strict=True)}


def shapes_of_array(shape: tuple[int, ...], names: list[str] | None) -> dict[str, tuple[int, ...]] | None:
    """For a bare array whose states at one time have this `shape`. None if the `names` do not fit it."""
    count = math.prod(shape)
    if names is None:
        is_field = len(shape) > 1 or count > MOST_UNNAMED
        return {"y": shape} if is_field else {f"y{index + 1}": () for index in range(count)}
    if len(names) == count:
        return dict.fromkeys(names, ())
    if len(names) == 1:
        return {names[0]: shape}
    return dict.fromkeys(names, shape[1:]) if shape and len(names) == shape[0] else None


def has_fields(shapes: Shapes) -> bool:
    return any(shapes.values())

"""The layout of named outputs, which may be fields, in one flat vector of states. Fields are stored in C order."""

import itertools
import math
import re
from collections.abc import Mapping

Shapes = Mapping[str, tuple[int, ...]]  # A single number has the shape ().
MOST_STATES = 1_100_000  # The limit on the states at one time. It admits a field of 1024 x 1024, and bounds memory.
# An unnamed array with up to this many columns has a state for each. A wider one is taken for a single field, since
# nobody reads that many states one by one.
MOST_UNNAMED = 256
# A steady run, which has no times, is held as a run that stays constant over these two. Every stage of the pipeline
# then applies to it as it is. No call, file of predictions, message or figure shows them.
STEADY_TIMES = (0.0, 1.0)


def count_states(shapes: Shapes) -> int:
    return sum(map(math.prod, shapes.values()))


def state_names_of(shapes: Shapes) -> list[str]:
    """Return a name for each state, such as V for a number, and u[0,0] and u[0,1] for the entries of a field."""
    names = []
    for name, shape in shapes.items():
        indices = itertools.product(*(map(str, range(length)) for length in shape))
        names += [f"{name}[{','.join(index)}]" for index in indices] if shape else [name]
    return names


def places_of(shapes: Shapes) -> dict[str, slice]:
    """Return the slice of the state vector that each output occupies."""
    sizes = [math.prod(shape) for shape in shapes.values()]
    ends = itertools.accumulate(sizes)
    return {name: slice(end - size, end) for name, size, end in zip(shapes, sizes, ends, strict=True)}


def shapes_of_array(shape: tuple[int, ...], names: list[str] | None) -> dict[str, tuple[int, ...]] | None:
    """Divide an array whose states at one time have this `shape` into outputs, or return None if `names` do not fit."""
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


def fields_among(names: list[str], known: Shapes) -> Shapes:
    """Return the shape of every output, or an empty dict if no output is a field.

    Hundreds of adjacent columns whose names differ only in numbers are one field. `known` has the shapes of arrays.
    """
    if known and count_states(known) == len(names) and state_names_of(known) == names:
        return known if has_fields(known) else {}
    shapes: dict[str, tuple[int, ...]] = {}
    for stem, namesakes in itertools.groupby(names, lambda name: re.sub(r"[-+\d_.,=()\[\] ]+$", "", name)):
        members, name = list(namesakes), stem or "y"
        if len(members) <= MOST_UNNAMED or name in (*shapes, *names):
            shapes |= dict.fromkeys(members, ())
        else:
            fitting = (shape for shape in known.values() if math.prod(shape) == len(members))
            shapes[name] = next(fitting, (len(members),))
    return shapes if has_fields(shapes) else {}

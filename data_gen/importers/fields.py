"""Which of an import's states are fields."""

import itertools
import math
import re

from data_gen.base.shapes import MOST_UNNAMED, Shapes, count_states, has_fields, state_names_of


def fields_among(names: list[str], known: Shapes) -> Shapes:
    """The shape of every output, or nothing if none is a field.

    Hundreds of columns in a row whose names differ only in their numbers are one. `known` has the shapes of arrays.
    """
    if known and count_states(known) == len(names) and state_names_of(known) == names:
        return known if has_fields(known) else {}
    shapes: dict[str, tuple[int, ...]] = {}
    for stem, namesakes in itertools.groupby(names, lambda name: re.sub(r"[-+\d_.,=()\[\] ]+$", "", name)):
        members, name = list(namesakes), stem or "y"
        if len(members) <= MOST_UNNAMED or name in (*shapes, *names):
            shapes |= dict.fromkeys(members, ())
        else:
            shapes[name] = next(
                (shape for shape in known.values() if math.prod(shape) == len(members)), (len(members),)
            )
    return shapes if has_fields(shapes) else {}

"""The detection of fields among an import's states."""

import itertools
import math
import re

from data_gen.base.shapes import MOST_UNNAMED, Shapes, count_states, has_fields, state_names_of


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

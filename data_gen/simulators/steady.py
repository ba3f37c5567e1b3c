"""The result of a simulator without times, which is stored as a run that stays constant over STEADY_TIMES."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.base.shapes import MOST_STATES, STEADY_TIMES, Shapes, count_states, places_of, shapes_of_array
from data_gen.simulators.results import BadResult, Result, real_numbers

FORMS = "Return a number, an array, or a dict of those"


def check_takes_no_times(simulate: Callable[..., Any]) -> None:
    """Refuse a function that needs more than `p`, which means that the caller has forgotten its times."""
    try:
        signature = inspect.signature(simulate)
    except (TypeError, ValueError):  # A compiled function may not tell its signature.
        return
    try:
        signature.bind({})
    except TypeError:
        raise InputError(
            f"simulate takes {signature}, but without times it is called as simulate(p). Give the Simulator its times, "
            "or a function of p alone."
        ) from None


def steady_result(returned: Any, names: list[str] | None) -> Result:
    """Check what `simulate(p)` returned, and convert it. `names` are the user's state_names."""
    if hasattr(returned, "_asdict"):
        returned = returned._asdict()
    elif hasattr(returned, "columns") or all(isinstance(key, str) for key in getattr(returned, "axes", [[0]])[0]):
        returned = dict(returned.items())  # It is a data frame, or a pandas Series with names.
    shapes, values = _of_table(returned, names) if isinstance(returned, Mapping) else _of_array(returned, names)
    if not 0 < count_states(shapes) <= MOST_STATES:
        raise BadResult(f"it returned {count_states(shapes):,} values. Return 1 to {MOST_STATES:,}")
    if not np.isfinite(values).all():
        faulty = [name for name, place in places_of(shapes).items() if not np.isfinite(values[place]).all()]
        raise BadResult(f"it returned NaN or infinity for {listing(faulty)}")
    return Result(np.array(STEADY_TIMES), np.tile(values, (len(STEADY_TIMES), 1)), shapes)


def _of_table(table: Mapping[Any, Any], names: list[str] | None) -> tuple[Shapes, np.ndarray]:
    given = {str(key): value for key, value in table.items()}
    if not given or set(names or ()) - set(given):
        raise BadResult(f"it returned {listing(given) or 'nothing'}, and state_names are {listing(names or ['none'])}")
    arrays = {name: real_numbers(given[name], f"'{name}'", FORMS) for name in names or given}
    shapes = {name: () if array.size == 1 else array.shape for name, array in arrays.items()}
    return shapes, np.concatenate(list(arrays.values()), axis=None)


def _of_array(returned: Any, names: list[str] | None) -> tuple[Shapes, np.ndarray]:
    array = real_numbers(returned, "its outputs", FORMS)
    shapes = shapes_of_array(array.shape, names or (["y"] if array.size == 1 else None))
    if shapes is None:
        raise BadResult(f"it returned the shape {array.shape}, which does not fit {len(names or ())} state_names")
    return shapes, array.ravel()

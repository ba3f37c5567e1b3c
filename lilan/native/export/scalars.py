"""The part of an export that takes the time axis off steady outputs and per-run numbers.

The model's own functions give every output at every time. They become static, and the public ones call them.
"""

from collections.abc import Mapping
from typing import Any

from lilan.native.export.common import c_string, for_a_comment, listed_outputs, with_internal_linkage
from lilan.native.source import Source, render
from lilan.saved.file import Metadata

NO_MEMORY = 64  # This flag of a call's status follows all others.
# The buffer for all outputs holds about this many values, which stay in the cache, but at least one trajectory.
BUFFER_VALUES = 65_536


def with_scalar_values(values: Mapping[str, Any], metadata: Metadata) -> dict[str, Any]:
    """Return the templates' values with the per-run numbers apart from the states, or with outputs for a steady one."""
    scalars, names, ranges = metadata.scalars, dict(values["names"]), dict(values["ranges"])
    own = {"scalars": [f"{place}: {for_a_comment(name)}" for place, name in enumerate(scalars)], "no_memory": NO_MEMORY}
    if metadata.is_steady:
        names["output"] = names.pop("state")
        del ranges["time"]
    elif scalars:
        names |= {"state": names["state"][: -len(scalars)], "scalar": list(map(c_string, scalars))}
        series = {name: shape for name, shape in metadata.outputs.items() if name not in scalars}
        own |= {"states": listed_outputs(series), "n_states": values["n_states"] - len(scalars)}
    return {**values, **own, "names": names, "ranges": ranges}


def model_values(values: Mapping[str, Any], metadata: Metadata) -> Mapping[str, Any]:
    """Return the values for the model's own functions, which get another prefix if they are not the public ones."""
    if not metadata.timeless_outputs:
        return values
    return {**values, "prefix": f"{values['prefix']}_all", "n_states": metadata.n_predicted, "names": {}, "ranges": {}}


def with_scalar_functions(source: Source, metadata: Metadata, values: Mapping[str, Any]) -> Source:
    """Append the public functions to the model's source, unless all of its outputs are time series."""
    if not metadata.timeless_outputs:
        return source
    model = model_values(values, metadata)["prefix"]
    text = with_internal_linkage(source.text, model)
    template = "export/steady.c.jinja" if metadata.is_steady else "export/scalars.c.jinja"
    text += render(template, **values, model=model, first_time=metadata.times[0], buffer_values=BUFFER_VALUES)
    return Source(text, source.stack_bytes)

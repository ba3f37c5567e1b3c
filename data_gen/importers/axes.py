"""The identification of an array's time axis and trajectory axis."""

import re
from dataclasses import dataclass

from data_gen.base.errors import InputError, listing
from data_gen.importers.roles import time_by_name
from data_gen.importers.series import MAX_TRAJECTORIES, Options, Stored

_RUNS = re.compile(
    r"(n_?)?(run|case|traj|sample|member|ens|reali[sz]ation|batch|sim|exp|instance|id$).*", re.IGNORECASE
)
_COLUMNS = re.compile(r"(n_?)?(spec|state|var|comp|quant|feature|level|lev$|cell|node|point|[xyzr]$).*", re.IGNORECASE)
_SPACE = re.compile(r"(.*/)?([xyzr]{1,2}|x_?(grid|coord\w*)|x-coordinate|grid|mesh|coords?)")


@dataclass(frozen=True)
class Axes:
    time: int
    trajectory: int | None  # None where the array is one trajectory
    doubt: str | None = None


def is_time_dimension(name: str) -> bool:
    return time_by_name([name]) is not None or name.casefold() in ("timestep", "timesteps", "time_step", "step", "nt")


def find_axes(
    stored: Stored,
    n_times: int | None,
    inputs: Stored | None,
    beside: dict[str, Stored],
    options: Options,
    is_one: bool,
) -> Axes:
    """Identify the axes of an array. `beside` has the file's other arrays, and `is_one` marks a single trajectory."""
    shape = stored.shape
    for axis in (options.time_axis, options.trajectory_axis):
        if axis is not None and not -len(shape) <= axis < len(shape):
            raise InputError(f"{stored.source} has no axis {axis}: its shape is {shape}. Count axes from 0.")
    given = None if options.trajectory_axis is None else options.trajectory_axis % len(shape)
    time = _time_axis(stored, n_times, options, given, is_one)
    if is_one:
        return Axes(time, None)
    axes = Axes(time, given) if given is not None else _guessed(stored, time, inputs, beside, options)
    if axes.trajectory == time:
        raise InputError(f"axis {time} cannot be both time and trajectory. Set --time-axis and --trajectory-axis.")
    if (count := shape[axes.trajectory or 0]) > MAX_TRAJECTORIES:
        raise InputError(f"{stored.source} holds {count:,} trajectories; the limit is {MAX_TRAJECTORIES:,}. Use fewer.")
    return axes


def _time_axis(stored: Stored, n_times: int | None, options: Options, trajectory: int | None, is_one: bool) -> int:
    """Return the time axis: the given one, the one so named, the one as long as the times, or else the usual one."""
    if options.time_axis is not None:
        return options.time_axis % len(stored.shape)
    named = [axis for axis, name in enumerate(stored.dimensions or ()) if is_time_dimension(name)]
    if len(named) == 1:
        return named[0]
    fitting = [axis for axis, size in enumerate(stored.shape) if size == n_times and axis != trajectory]
    usual = 0 if is_one or trajectory == 1 else 1
    if len(fitting) > 1 and (usual not in fitting or stored.dimensions):
        raise InputError(
            f"two axes of {stored.source} {stored.shape} are as long as the times. Choose with --time-axis."
        )
    return fitting[0] if len(fitting) == 1 else usual


def _guessed(stored: Stored, time: int, inputs: Stored | None, beside: dict[str, Stored], options: Options) -> Axes:
    others = [axis for axis in range(len(stored.shape)) if axis != time]
    names = stored.dimensions
    if names:
        by_inputs = []
        if inputs and inputs.dimensions:  # The inputs' first dimension counts trajectories.
            by_inputs = [axis for axis in others if names[axis] == inputs.dimensions[0]]
        by_name = [axis for axis in others if _RUNS.fullmatch(names[axis])]
        by_the_rest = [axis for axis in others if not _COLUMNS.fullmatch(names[axis])]
        for found in (by_name, by_inputs, by_the_rest):
            if len(found) == 1:
                return Axes(time, found[0])
        raise InputError(
            f"no dimension of {stored.source} ({listing(names)}) is sure to count trajectories. "
            "Choose one with --trajectory-axis, or add --one-per-file if each file is one trajectory."
        )
    count = stored.shape[others[0]]
    space = [
        name
        for name, array in beside.items()
        if _SPACE.fullmatch(name) and array.shape in ((count,), (count, 1), (1, count))
    ]
    if space and all(stored.shape[axis] != count for axis in others[1:]):
        kind = "one trajectory of a field" if len(others) == 1 else "fields"
        raise InputError(
            f"{stored.source} {stored.shape} looks like {kind}, since {space[0]} is as long as its axis {others[0]}. "
            "Add --one-per-file for a file to each trajectory, or name the axis of the trajectories with "
            "--trajectory-axis."
        )
    if len(others) == 1 and not (inputs or options.inputs):
        doubt = (
            f"{stored.source} is taken for {count} trajectories, not for one of a field. --trajectory-axis {others[0]} "
            "confirms that, and --one-per-file reads each file as one trajectory."
        )
        return Axes(time, others[0], doubt)
    return Axes(time, others[0])

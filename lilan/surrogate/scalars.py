"""The surrogates whose outputs are not all time series: steady ones, and those with per-run numbers.

The model behind both holds such an output as a state that is constant in time. These classes read it at the first
time, and so keep that time axis from the user.
"""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.errors import InputError, listing
from data_gen.base.shapes import places_of
from lilan.surrogate.calls import result_array
from lilan.surrogate.intervals import SIDES, Limits, check_intervals
from lilan.surrogate.surrogate import Inputs, Surrogate, metadata_of

if TYPE_CHECKING:
    import torch
    from matplotlib.figure import Figure


class _Presented(Surrogate):
    """A surrogate that presents the results of another, `_over_time`, which gives every output at every time."""

    def __init__(self, over_time: Surrogate) -> None:
        vars(self).update(vars(over_time))
        self._over_time, self._first_time = over_time, over_time.times[:1]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._over_time,), {"run_dir": self.run_dir, "metrics": self.metrics}

    def scalars(self, inputs: Inputs = None, *, level: float | None = None, **options: Any) -> dict[str, np.ndarray]:
        """Predict the outputs that are no time series, as a dict with an array (N,) for each name.

        With a `level` such as 0.95, each name m also gets the limits `m_low` and `m_high` of its interval. The other
        keywords are those of `Surrogate.predict`, without `times`.
        """
        if "times" in options:
            raise InputError("times were given, but scalars gives one value for each run. Leave them out.")
        if level is not None:
            check_intervals(self._metadata.intervals, level)
        arrays = self._predictor.arrays(inputs, self._first_time, None)
        states = self._over_time.predict(*arrays, **options)
        found = self._by_name(states)
        limits = () if level is None else self._intervals.around(states, self.handed_over, arrays, level, options)
        for side, limit in zip(SIDES, limits, strict=False):
            for name, values in self._by_name(limit).items():
                key = f"{name}_{side}"
                while key in found:  # An output has this name.
                    key += "_"
                found[key] = values
        return found

    def _by_name(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """Return the outputs that are no time series, from all states at times that begin with the first."""
        shapes, places = self._metadata.outputs, places_of(self._metadata.outputs)
        names = self._metadata.timeless_outputs
        return {name: states[:, 0, places[name]].reshape(len(states), *shapes[name]).copy() for name in names}


class SteadySurrogate(_Presented):
    """A surrogate of runs without times. Its results lack the time axis, and its `times` is None."""

    def __init__(self, over_time: Surrogate) -> None:
        super().__init__(over_time)
        self.times: Any = None

    @cached_property
    def module(self) -> "torch.nn.Module":
        from lilan.surrogate.scalar_modules import presented_module

        return presented_module(self._metadata, self._weights)

    def predict(self, inputs: Inputs = None, times: ArrayLike | None = None, **options: Any) -> np.ndarray:
        """Predict the outputs (N, n_out). The keywords are those of `Surrogate.predict`."""
        times, out = self._no_times(times), options.pop("out", None)
        if out is None:
            return self._over_time.predict(inputs, times, **options)[:, 0]
        count = len(self._predictor.arrays(inputs, times, None)[0])
        result_array((count, len(self.state_names)), out, options.get("dtype"), ())
        self._over_time.predict(inputs, times, out=out[:, None], **options)
        return out

    def error(self, inputs: Inputs = None, times: ArrayLike | None = None, **options: Any) -> np.ndarray:
        """Estimate each row's error (N,), as `Surrogate.error` defines it."""
        return self._over_time.error(inputs, self._no_times(times), **options)[:, 0]

    def interval(
        self, inputs: Inputs = None, times: ArrayLike | None = None, level: float = 0.95, **options: Any
    ) -> Limits:
        """Return the lower and the upper limits (N, n_out), as `Surrogate.interval` defines them."""
        low, high = self._over_time.interval(inputs, self._no_times(times), level, **options)
        return low[:, 0], high[:, 0]

    def out_of_range(self, inputs: Inputs = None, times: ArrayLike | None = None, **options: Any) -> np.ndarray:
        return self._over_time.out_of_range(inputs, self._no_times(times), **options)

    def to_xarray(self, inputs: Inputs = None, times: ArrayLike | None = None, **options: Any) -> Any:
        """Return the result of `predict` as a labelled data set, with a variable (run, ...) for each output."""
        found = self._over_time.to_xarray(inputs, self._no_times(times), **options).isel(time=0, drop=True)
        names = [*self._metadata.outputs, *self.input_names]
        displaced = [label for label in ("state_time", "input_time") if label in found and label not in names]
        return found.rename(dict.fromkeys(displaced[:1], "time"))  # No axis takes that name here.

    def plot(
        self,
        inputs: Inputs = None,
        times: ArrayLike | None = None,
        *,
        states: str | Sequence[str] | None = None,
        level: float | None = 0.95,
        **options: Any,
    ) -> "Figure":
        """Draw each output against each input through one row, by default the middle, or else draw the given rows."""
        from lilan.surrogate.steady_plots import steady_figure

        times = self._no_times(times)
        rows = None if inputs is None else self._predictor.arrays(inputs, times, None)[0]
        return steady_figure(self, rows, states, level, options)

    def start(self, inputs: Inputs = None, **options: Any) -> Any:
        raise _has_no_times()

    def front_time(self, inputs: Inputs, **options: Any) -> np.ndarray:
        raise _has_no_times()

    def end_time(self, inputs: Inputs, **options: Any) -> np.ndarray:
        raise _has_no_times()

    def _no_times(self, times: Any) -> np.ndarray:
        """Refuse the caller's times, and return the one at which the model is read."""
        if times is not None:
            raise InputError("times were given, but this surrogate is steady. Leave them out.")
        return self._first_time


class SurrogateWithScalars(_Presented):
    """A surrogate of time series and per-run numbers. `predict` gives the former, and `scalars` the latter."""

    def __init__(self, over_time: Surrogate) -> None:
        super().__init__(over_time)
        self.state_names = self.state_names[: -len(self._metadata.scalars)]

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]} and ({listing(self._metadata.scalars, 4)})>"

    @cached_property
    def module(self) -> "torch.nn.Module":
        from lilan.surrogate.scalar_modules import presented_module

        return presented_module(self._metadata, self._weights)

    def predict(self, inputs: Inputs = None, times: ArrayLike | None = None, **options: Any) -> np.ndarray:
        """Predict the time series (N, T, n_x). The keywords are those of `Surrogate.predict`."""
        arrays = self._predictor.arrays(inputs, self.times if times is None else times, None)
        shape = (len(arrays[0]), arrays[1].shape[-1], len(self.state_names))
        states = result_array(shape, options.pop("out", None), options.pop("dtype", None), arrays)
        states[...] = self._over_time.predict(*arrays, **options)[:, :, : shape[2]]
        return states

    def interval(
        self, inputs: Inputs = None, times: ArrayLike | None = None, level: float = 0.95, **options: Any
    ) -> Limits:
        """Return the limits of the time series, as `Surrogate.interval` defines them."""
        low, high = self._over_time.interval(inputs, times, level, **options)
        return low[:, :, : len(self.state_names)], high[:, :, : len(self.state_names)]

    def front_time(self, inputs: Inputs, **options: Any) -> np.ndarray:
        return self._over_time.front_time(inputs, **options)

    def to_xarray(self, inputs: Inputs = None, times: ArrayLike | None = None, **options: Any) -> Any:
        """Return the time series as `Surrogate.to_xarray` does, and a variable (run,) for each per-run number."""
        inputs, times = self._predictor.arrays(inputs, self.times if times is None else times, None)
        found = self._over_time.to_xarray(inputs, with_first_time(self, times), **options)
        per_output = len(found.data_vars) // len(self._metadata.outputs)  # With a level, each has its limits too.
        numbers = list(found.data_vars)[-per_output * len(self._metadata.scalars) :]
        first = found[numbers].isel(time=0, drop=True)
        return found.isel(time=slice(1, None)).assign({name: first[name].variable for name in numbers})

    def plot(
        self,
        inputs: Inputs = None,
        times: ArrayLike | None = None,
        *,
        states: str | Sequence[str] | None = None,
        level: float | None = 0.95,
        **options: Any,
    ) -> "Figure":
        """Draw the time series as `Surrogate.plot` does. A panel of a per-run number has a dot for each row."""
        from lilan.surrogate.plots import drawn_arrays, drawn_level
        from lilan.surrogate.steady_plots import with_scalar_panels

        figure = self._over_time.plot(inputs, times, states=states, level=level, **options)
        rows = drawn_arrays(self._predictor, inputs, times, options)[0][0]
        # The figure over time has warned of the rows that are out of range, and of a level with too few runs.
        with warnings.catch_warnings(action="ignore"):
            numbers = self.scalars(rows, level=drawn_level(self._metadata, level), **options)
        return with_scalar_panels(figure, numbers, self._metadata)


def presented(surrogate: Surrogate) -> Surrogate:
    """Return a surrogate as its user sees it, without a time axis on the outputs that have none."""
    metadata = metadata_of(surrogate)
    if metadata.is_steady:
        return SteadySurrogate(surrogate)
    return SurrogateWithScalars(surrogate) if metadata.scalars else surrogate


def over_time(surrogate: Surrogate) -> Surrogate:
    """Undo `presented`: return the surrogate that gives every output at every time, for lilan's own packages."""
    return surrogate._over_time if isinstance(surrogate, _Presented) else surrogate


def with_first_time(surrogate: Surrogate, times: np.ndarray) -> np.ndarray:
    """Prepend the time at which per-run numbers are read, so that one prediction, or one solve, gives all outputs."""
    return np.insert(np.asarray(times, float), 0, metadata_of(surrogate).times[0], axis=-1)


def _has_no_times() -> InputError:
    return InputError("this surrogate is steady, so nothing in it happens at a time. Use predict.")

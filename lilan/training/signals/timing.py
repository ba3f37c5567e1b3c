"""Find out whether imported states respond to the signals in their own row."""

import numpy as np

from data_gen.sets.dataset import Histories
from data_gen.signals.linear import feed_through_gain

# A state responds to its own row if that row's signals remove this fraction of a linear one-step prediction's squared
# error. A smaller gain may come from a nonlinearity alone.
MIN_GAIN = 0.25
MAX_STATES = 16  # At most this many states are examined, evenly spread over a field.


def responds_in_its_row(sample: Histories) -> bool:
    """Return whether any state has a direct feed-through from the signals that are logged beside it."""
    lengths, n_states = sample.present.sum(axis=1), sample.states.shape[2]
    signals, states = (_standardised(array) for array in (sample.signals, sample.states))
    for state in np.unique(np.linspace(0, n_states - 1, MAX_STATES).round().astype(int)):
        series = [(signals[run, :length], states[run, :length, state]) for run, length in enumerate(lengths)]
        if feed_through_gain(series) > MIN_GAIN:
            return True
    return False


def _standardised(values: np.ndarray) -> np.ndarray:
    centred = values - np.nanmean(values, axis=(0, 1))
    return centred / np.nanmax(np.abs(centred), axis=(0, 1)).clip(1e-300)

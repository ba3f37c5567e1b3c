"""Record a sample of a model's held-out errors, of a bounded size, for the surrogate's file."""

import math

import numpy as np

from data_gen.sets.dataset import DataSet
from lilan.nets.decoded_model import DecodedModel
from lilan.saved.file import Metadata, Weights
from lilan.scaling.held_out_errors import HeldOutErrors
from lilan.surrogate.torch_backend import TorchSurrogate

MAX_VALUES = 131_072  # At most this many errors are stored, which adds 0.5 MB to the file.
MAX_RUNS = 128  # This many runs give a correlation to about 0.1, which is enough for the width of a posterior.
MIN_RUNS, MIN_TIMES = 32, 32  # To make room, runs and then times are thinned this far, and then outputs are left out.


def error_samples(decoded: DecodedModel, metadata: Metadata, dataset: DataSet) -> Weights:
    """Return the arrays of the errors on validation runs, which `decoded` must not have seen.

    The result is empty under signals and for a PDE, and if every output is a field that is too large.
    """
    times = np.array(metadata.times)
    states = _states_that_fit(metadata, MAX_VALUES // (MIN_RUNS * min(len(times), MIN_TIMES)))
    if metadata.signal_names or metadata.domain or len(states) == 0:
        return {}
    room = MAX_VALUES // len(states)
    count = min(dataset.count("val"), MAX_RUNS, max(MIN_RUNS, room // len(times)))
    times = times[np.linspace(0, len(times) - 1, min(len(times), room // count)).round().astype(int)]
    predictor, inputs, errors = TorchSurrogate(decoded), [], []
    for block in dataset.blocks("val", np.arange(count)):
        predicted = np.empty(block.states.shape)
        predictor.predict_into(predicted, block.inputs, block.filled_times, None, None, blanks=False)
        inputs.append(block.inputs)
        differences = block.states[:, :, states] - predicted[:, :, states]
        for own_times, own, present in zip(block.times, differences, block.present, strict=True):
            errors.append([np.interp(times, own_times[present], one, np.nan, np.nan) for one in own[present].T])
    found = np.transpose(errors, (0, 2, 1))
    found[~np.isfinite(found)] = np.nan
    units = np.nan_to_num(np.abs(found)).max(axis=(0, 1)).clip(1e-300)
    return HeldOutErrors(np.vstack(inputs), times, states, units, (found / units).astype(np.float32)).arrays()


def _states_that_fit(metadata: Metadata, room: int) -> np.ndarray:
    """Return the positions of the states of as many whole outputs as fit, taking the smallest outputs first."""
    sizes = np.array([math.prod(shape) for shape in metadata.outputs.values()])
    order = np.argsort(sizes, kind="stable")
    is_kept = np.isin(np.arange(len(sizes)), order[sizes[order].cumsum() <= room])
    return np.flatnonzero(np.repeat(is_kept, sizes))

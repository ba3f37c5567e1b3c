"""Choose the scaling and the network's sizes for runs under signals."""

import bisect
import math

import numpy as np

from data_gen.base.arrays import divide_up
from data_gen.base.errors import InputError
from data_gen.sets.dataset import Histories, Trajectories
from lilan.nets.architecture import DRIVEN, GRU, Architecture
from lilan.nets.build import count_parameters, match_parameters
from lilan.scaling.choose import ScalingChoices, choose_scaling, input_scale, kinds_by_name, state_scale_of_kind
from lilan.scaling.signals import Driven
from lilan.scaling.spec import Scaling, StateScale
from lilan.training.settings import FitConfig
from lilan.training.signals.modes import with_modes
from lilan.training.signals.timing import responds_in_its_row
from lilan.training.sizes import check_parameters
from lilan.training.trajectories.selection import Selection

# The decoder gives every state at every step, so more of them would make a stream too slow to be useful.
MAX_STATES = 20_000
SLOWEST = 0.3  # The slowest latent component starts at this rate over the problem's span, so that it outlasts a run.
# A state that spans more than this ratio is scaled by asinh, with its knee at this fraction of its size.
LOG_SPAN, KNEE = 1e3, 1e-2


def signal_scaling(selection: Selection, choices: ScalingChoices) -> Scaling:
    """Choose the scales of the inputs, the signals and the states, and record the steps that training has seen."""
    header, sample = selection.header, selection.sample
    assert isinstance(sample, Histories)
    if len(header.state_names) > MAX_STATES:
        raise InputError(f"there are {len(header.state_names):,} states, and signals allow {MAX_STATES:,}. Keep fewer.")
    names = [*header.input_names, *header.signal_names]
    kinds = dict(zip(names, kinds_by_name(choices.inputs, names, "scaling.inputs"), strict=True))
    given = {name: kinds[name] for name in header.input_names if kinds[name] != "auto"}
    own = choices.model_copy(update={"time": "linear", "inputs": given})
    inputs = selection.data.inputs("train")[selection.rows["train"]]

    lows, highs, steps, durations = [], [], [], []
    for block in selection.blocks("train"):
        assert isinstance(block, Histories)
        lows.append(np.nanmin(block.signals, axis=1))
        highs.append(np.nanmax(block.signals, axis=1))
        steps += [np.nanmin(np.diff(block.times)), np.nanmax(np.diff(block.times))]
        durations += list(block.filled_times[:, -1] - block.times[:, 0])
    extremes = np.vstack([*lows, *highs])
    signals = [
        input_scale(name, values, header.input_bounds.get(name), kinds[name])
        for name, values in zip(header.signal_names, extremes.T, strict=True)
    ]
    driven = Driven(
        names=header.signal_names,
        steps=(min(steps), max(steps)),
        duration=max(durations),
        is_forced=header.origin.get("is_forced", False),
        same_row=bool(header.origin.get("imported"))
        and (responds_in_its_row(sample) if choices.same_row == "auto" else choices.same_row),
    )
    from_zero = type(sample)(**vars(sample) | {"times": sample.times - sample.times[:, :1]})
    span = 0.0, min(np.ptp(header.times), driven.duration)
    scaling = choose_scaling(header, inputs, from_zero, span, own, signals=signals, of_signals=driven)
    state_kinds = kinds_by_name(own.states, header.state_names, "scaling.states")
    states = _without_deep_logarithms(scaling, from_zero, state_kinds)
    return scaling.model_copy(update={"states": states})


def _without_deep_logarithms(scaling: Scaling, sample: Histories, kinds: list[str]) -> list[StateScale]:
    """Replace wide log scales by asinh, since a relaxing latent can follow only a few decades of a decay."""
    ramp, states = scaling.time.ramp(sample.times), list(scaling.states)
    for index, scale in enumerate(states):
        series = sample.states[..., index]
        is_shallow = scale.kind == "log" and np.nanmax(series) < LOG_SPAN * np.nanmin(series)
        if kinds[index] == "auto" and scale.kind != "linear" and not is_shallow:
            states[index] = state_scale_of_kind(series, ramp, KNEE)
    return states


def signal_architecture(scaling: Scaling, config: FitConfig, sample: Trajectories) -> Architecture:
    """Choose the network's sizes. A GRU gets the same decoder, and the latent that matches LiLaN's parameters."""
    hparams, driven = config.hparams, scaling.driven
    slowest, fastest = SLOWEST / scaling.time.end, 1 / driven.steps[0]
    size = Architecture(
        method=DRIVEN,
        n_features=scaling.n_features,
        n_signals=len(scaling.signals),
        n_outputs=scaling.n_outputs,
        latent=hparams.layers * divide_up(hparams.latent, hparams.layers),
        log_rates=(math.log(slowest * driven.duration), math.log(max(fastest, 2 * slowest) * driven.duration)),
        **hparams.model_dump(include={"width", "depth", "layers", "rate_width"}),
    )
    if config.baseline.network != GRU:
        assert isinstance(sample, Histories)
        check_parameters(size)
        size = with_modes(size, scaling, sample, hparams)
    if hparams.parameters:
        size = match_parameters(size, hparams.parameters)
    if config.baseline.network == GRU:
        target = count_parameters(size)

        def gru(latent: int) -> Architecture:
            return size.model_copy(update={"method": GRU, "latent": latent, "layers": 1})

        matching = bisect.bisect_left(range(1024), target, lo=2, key=lambda latent: count_parameters(gru(latent)))
        size = gru(config.baseline.latent or matching)
    check_parameters(size)
    return size

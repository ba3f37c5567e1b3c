"""Choose a network's oscillating modes and linear paths from what a linear model shows of the training runs."""

import logging
import math
from typing import Any

import numpy as np
import torch

from data_gen.base.errors import InputError
from data_gen.sets.dataset import Histories
from lilan.nets.architecture import Architecture
from lilan.nets.driven_model import DrivenModel
from lilan.scaling.spec import Scaling
from lilan.training.settings import Hparams
from lilan.training.signals.data import filled
from lilan.training.signals.resonances import LinearFit, fit_linear_model

NEARLY_LINEAR = 2e-3  # A system is nearly linear if a linear model misses at most this fraction of each variance.
# A mode that does not start at a resonance starts within this ratio of one's frequency, with this decay rate over its
# own frequency. Such broad modes can take up harmonics, and resonances that the linear model missed.
SPREAD, BROAD_DAMPING = 3.0, 0.2
GOLDEN = (5**0.5 - 1) / 2  # The fractional parts of its multiples fill the unit interval evenly, however many they are.


def with_modes(size: Architecture, scaling: Scaling, sample: Histories, hparams: Hparams) -> Architecture:
    """Return the architecture with its oscillating modes and linear paths. Most systems need neither."""
    share, paths, own = hparams.oscillating, hparams.linear_paths, size.latent // size.layers
    if share == 0 and paths != "auto":
        return size.model_copy(update={"linear_paths": paths})
    if share not in ("auto", 0) and own < 2:
        raise InputError(
            f"hparams.oscillating={share} needs two latent components in each layer, and "
            f"hparams.latent={hparams.latent} gives each one. Raise it to {2 * size.layers}, or lower hparams.layers."
        )
    fit, log = _linear_fit(size, scaling, sample), logging.getLogger("lilan")
    if share == "auto":  # If it has room, a layer keeps a component that only decays, for drifts and slow states.
        pairs = min(math.ceil(fit.oscillating * own / 2), max((own - 1) // 2, 1), own // 2)
    else:
        pairs = min(math.ceil(share * own / 2), own // 2)
    if fit.rates:
        periods = ", ".join(f"{2 * math.pi * scaling.driven.duration / rate.imag:.3g}" for rate in fit.rates)
        if pairs:
            log.info("The states oscillate (period: %s), so %d latent components do.", periods, 2 * pairs * size.layers)
        else:
            remedy = "Leave out hparams.oscillating" if share == 0 else f"Raise hparams.latent to {2 * size.layers}"
            log.warning("The states oscillate (period: %s), but this network can only decay. %s.", periods, remedy)
    rates = _initial_rates(fit.rates, size, pairs)
    changes: dict[str, Any] = {"initial_modes": [(math.log(rate.real), math.log(rate.imag)) for rate in rates]}
    changes["linear_paths"] = pairs > 0 or fit.unexplained < NEARLY_LINEAR if paths == "auto" else paths
    return size.model_copy(update=changes)


def _linear_fit(size: Architecture, scaling: Scaling, sample: Histories) -> LinearFit:
    """Fit a linear model to the runs as the network sees them, with time in units of the longest run."""
    with torch.random.fork_rng(devices=[]):
        model = DrivenModel(size, scaling, torch.float64)
    inputs, times, states, signals = map(torch.tensor, vars(filled(sample)).values())
    drive = model.drive(model.constant_features(inputs), signals).numpy()
    scaled = model.states.flatten(model.states.reduce(states)).numpy()
    count = scaling.n_features
    return fit_linear_model(drive[:, 0, :count], drive[:, :, count:], model.steps(times).numpy(), scaled)


def _initial_rates(found: list[complex], size: Architecture, pairs: int) -> list[complex]:
    """Return the complex rate at which each mode starts, layer by layer.

    The layers' first modes take the resonances in turn, since what a nonlinearity adds rings at the same ones. The
    other modes are broad and lie around them, or over all the time scales if there are none.
    """
    slots = np.arange(size.layers * pairs).reshape(size.layers, pairs)
    places = slots * GOLDEN % 1
    if not found:
        slowest, fastest = size.log_rates
        return list((np.exp(slowest + places * (fastest - slowest)) * (BROAD_DAMPING + 1j)).ravel())
    turns = np.resize(found, (pairs, size.layers)).T
    broad = turns.imag * SPREAD ** (2 * places - 1) * (BROAD_DAMPING + 1j)
    return list(np.where(np.arange(pairs) * size.layers < len(found), turns, broad).ravel())

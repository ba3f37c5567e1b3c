"""Choose the sizes of a network from the settings."""

from typing import Any

from data_gen.base.errors import InputError
from lilan.nets.architecture import CUSTOM, Architecture, Variant
from lilan.nets.build import count_parameters, match_parameters
from lilan.nets.own import check_own
from lilan.training.settings import Baseline, Hparams

MAX_PARAMETERS = 100_000_000  # A larger network is taken for a typing error, and refused before it is allocated.


def design_architecture(
    n_features: int, n_outputs: int, n_states: int, hparams: Hparams, variant: Variant, baseline: Baseline, **own: Any
) -> Architecture:
    """Return the architecture of LiLaN, or of a baseline with its `own` further fields.

    A baseline that names no width gets the one that matches LiLaN's number of parameters.
    """
    architecture = Architecture(
        method="lilan",
        n_features=n_features,
        n_outputs=n_outputs,
        variant=variant,
        **hparams.model_dump(include={"width", "latent", "depth", "clock", "exponential_clock"}),
    )
    target = hparams.parameters or count_parameters(architecture)
    if baseline.network != "lilan":
        architecture = Architecture(
            method=baseline.network,
            n_features=n_features,
            n_outputs=n_outputs,
            width=baseline.width or 1,
            latent=_baseline_latent(baseline, hparams.latent, n_outputs, n_states),
            depth=baseline.depth,
            **own,
        ).with_network(baseline.own_network)
    if baseline.width is None and (hparams.parameters or baseline.network != "lilan"):
        architecture = match_parameters(architecture, target)
    check_parameters(architecture)
    if architecture.method == CUSTOM:
        check_own(architecture)
    return architecture


def check_parameters(architecture: Architecture) -> None:
    if (count := count_parameters(architecture)) > MAX_PARAMETERS:
        raise InputError(
            f"the network would have {count:,} parameters; the limit is {MAX_PARAMETERS:,}. Lower its width."
        )


def _baseline_latent(baseline: Baseline, latent: int, n_outputs: int, n_states: int) -> int:
    if baseline.latent is None:
        narrow = min(latent, n_outputs, n_states)
        return {"narrow": narrow, "wide": max(latent, n_outputs), "any": latent}[baseline.latent_range]
    if baseline.latent_range == "narrow" and baseline.latent > n_states:
        raise InputError(f"{baseline.name} has a latent of at most the {n_states} states. Lower baseline.latent.")
    if baseline.latent_range == "wide" and baseline.latent < n_outputs:
        raise InputError(f"{baseline.name} has a latent of at least the {n_outputs} outputs. Raise baseline.latent.")
    return baseline.latent

"""Load, build and check a user's own network."""

from typing import Any

import torch
from torch import nn

from data_gen.base.errors import InputError, user_code
from data_gen.base.user_files import defined_in
from lilan.nets.architecture import Architecture


def load_network(source: str) -> type:
    return defined_in(
        source, "network", "Network", lambda value: isinstance(value, type) and issubclass(value, nn.Module)
    )


def build_own(size: Architecture, device: str) -> nn.Module:
    """Instantiate the user's class, on the CPU if it cannot be built on the "meta" device."""
    kind: Any = size.own_network
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise InputError("this needs the class of your own network. Give baseline=custom baseline.source=FILE.py:NAME.")
    if device == "meta":
        try:
            with torch.device(device):
                return kind(size)
        except Exception:  # Not every constructor works on tensors without values.
            pass
    with user_code(f"in {kind.__name__}(size)"):
        return kind(size)


def check_own(size: Architecture) -> None:
    """Refuse a user's network that has no trainable parameters, or whose outputs have the wrong shape."""
    network = build_own(size, "cpu").eval()
    if not any(parameter.requires_grad for parameter in network.parameters()):
        raise InputError(f"{type(network).__name__} has no parameters to train. Keep its layers as attributes.")
    with user_code(f"in {type(network).__name__}.forward(features, times)"), torch.no_grad():
        outputs = network(torch.zeros(2, size.n_features), torch.zeros(2, 5))
    if (found := tuple(getattr(outputs, "shape", ()))) != (2, 5, size.n_outputs):
        raise InputError(
            f"{type(network).__name__} gave the shape {found} for 2 rows of features and 5 times each. "
            f"Return (batch, time, size.n_outputs), here {(2, 5, size.n_outputs)}."
        )

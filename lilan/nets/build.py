"""Build the network that an architecture describes, and count or match its parameters."""

import bisect
import importlib
from pathlib import Path

import torch
from torch import nn

from data_gen.base.errors import InputError
from lilan.nets.architecture import CUSTOM, MAX_SIZE, Architecture
from lilan.nets.own import build_own
from lilan.nets.perceptron import Perceptron


def build_network(architecture: Architecture, device: str = "cpu") -> nn.Module:
    """Build an untrained network. On the "meta" device, it has shapes but takes no memory."""
    build = build_own if architecture.method == CUSTOM else _build_ours
    network = build(architecture, device)
    if architecture.front_marks:
        with torch.device(device):
            network.front = Perceptron(architecture.front_sizes)
            if architecture.front_time_width:
                network.front_time = Perceptron(architecture.front_time_sizes)
    return network


def _build_ours(architecture: Architecture, device: str) -> nn.Module:
    if architecture.method in {file.stem for file in Path(__file__).parent.glob("[a-z]*.py")}:
        module = importlib.import_module(f"{__package__}.{architecture.method}")
        if hasattr(module, "Network"):
            with torch.device(device):
                return module.Network(architecture)
    raise InputError(f"this lilan has no network called '{architecture.method}'. Check the name, or upgrade lilan.")


def count_parameters(architecture: Architecture) -> int:
    return sum(parameter.numel() for parameter in build_network(architecture, "meta").parameters())


def match_parameters(architecture: Architecture, target: int) -> Architecture:
    """Return the same architecture at the width that comes nearest to `target` parameters."""

    def widened(width: int) -> Architecture:
        return architecture.model_copy(update={"width": width})

    if count_parameters(widened(1)) == count_parameters(widened(64)):  # A user's network may have no width.
        return widened(64)
    above = bisect.bisect_left(range(MAX_SIZE), target, lo=2, key=lambda width: count_parameters(widened(width)))
    return min(widened(above - 1), widened(above), key=lambda candidate: abs(count_parameters(candidate) - target))

"""Fit the small networks that predict when a run ends and whether it fails."""

from collections.abc import Callable

import torch
from torch import Tensor

from lilan.nets.model import torch_threads
from lilan.nets.perceptron import Perceptron
from lilan.scaling.small_network import SmallNetwork
from lilan.training.fused.perceptron import fuse_perceptrons
from lilan.training.minimise import minimise
from lilan.training.soap import SOAP

LEARNING_RATE = 2e-2  # SOAP bears this high initial rate on such small networks, so a few hundred steps suffice.


def fit_small(sizes: list[int], loss: Callable[[Perceptron], Tensor], steps: int, stack: int = 1) -> Perceptron:
    """Train a `stack` of perceptrons on the given loss, from a fixed seed."""
    with torch.random.fork_rng(devices=[]), torch_threads(1):
        torch.manual_seed(0)
        network = Perceptron(sizes, stack)
        fuse_perceptrons(network)
        optimizer = SOAP([[layer.weight, layer.bias] for layer in network.layers], LEARNING_RATE, fused=True)
        minimise(lambda _: loss(network), optimizer, lambda step: LEARNING_RATE * (1 - step / steps) ** 2, steps)
    network.shortcut = None
    return network.eval().requires_grad_(False)


def as_record(network: Perceptron, member: int = 0, gain: float = 1.0, offset: float = 0.0) -> SmallNetwork:
    """Convert one member of a stack to a stored network, whose output is offset + gain * the member's."""
    weights = [layer.weight[member].double() for layer in network.layers]
    biases = [layer.bias[member, 0].double() for layer in network.layers]
    weights[-1], biases[-1] = gain * weights[-1], offset + gain * biases[-1]
    return SmallNetwork(weights=[one.tolist() for one in weights], biases=[one.tolist() for one in biases])

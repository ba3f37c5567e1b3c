"""The coordinate network of a field on a mesh, in PyTorch. native/trajectories/mesh.c.jinja computes the same in C."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from lilan.nets.perceptron import Perceptron
from lilan.nets.scaling import TimeScaler
from lilan.scaling.mesh_field import MeshField
from lilan.scaling.small_network import SmallNetwork
from lilan.scaling.spec import MAX_EXPONENT

ROWS = 4096  # The network gets about this many values to predict at once, so that its layers stay in the cache.


class CoordinateNetwork(nn.Module):
    """A map from the inputs' features, the time and the amplitude to a field's values at its nodes."""

    positions: Float[Tensor, "node axis"]

    def __init__(self, record: MeshField, positions: np.ndarray) -> None:
        """Build the network of a record. `positions` (n_axes, n_values) are the scaled coordinates of the nodes."""
        super().__init__()
        self.record, self.time, self.perceptron = record, TimeScaler(record.time), as_perceptron(record.network)
        self.register_buffer("positions", torch.tensor(positions.T, dtype=torch.float32), persistent=False)

    def forward(
        self,
        features: Float[Tensor, "batch feature"],
        elapsed: Float[Tensor, "batch time"],
        amplitudes: Float[Tensor, "batch time"],
    ) -> Float[Tensor, "batch time node"]:
        """Return the field in float64. `elapsed` is the time since the start of the run."""
        record, (first, *later) = self.record, self.perceptron.layers
        # The first layer is linear, so its parts for the run, the time and the node are each computed once.
        of_features, of_time, of_position = first.weight[0].split([record.n_features, 1, record.n_axes])
        times = self.time(elapsed)[0].to(of_time.dtype)
        by_point = (features.to(of_time.dtype) @ of_features + first.bias[0])[:, None] + times[:, :, None] * of_time
        pieces = [self.positions]
        if not torch.compiler.is_exporting():  # An exported graph cannot divide the nodes by the size of its batch.
            pieces = list(self.positions.split(max(1, ROWS // max(1, elapsed.numel()))))
        outputs = []
        for positions in pieces:
            values = by_point[:, :, None] + positions @ of_position
            for layer in later:
                values = self.perceptron.tanh(values) @ layer.weight[0] + layer.bias[0]
            outputs.append(values[..., 0])
        exponents = torch.cat(outputs, dim=2).clamp(-MAX_EXPONENT, MAX_EXPONENT)
        sinh = (exponents.exp() - (-exponents).exp()) / 2  # ONNX Runtime and the C kernel compute it so too.
        field = record.offset + (record.knee * amplitudes)[:, :, None] * sinh.double()
        return field.clamp_min(0) if record.nonnegative else field


def as_perceptron(network: SmallNetwork) -> Perceptron:
    with torch.random.fork_rng(devices=[]):
        perceptron = Perceptron([network.n_features, *map(len, network.biases)]).requires_grad_(False)
    for layer, (weight, bias) in zip(perceptron.layers, network.layers, strict=True):
        layer.weight.copy_(torch.from_numpy(weight))
        layer.bias.copy_(torch.from_numpy(bias))
    return perceptron.eval()

"""Train your own network with lilan's scaling, training, error estimate and report. Arguments are lilan's overrides.

python examples/own_network.py hparams=smoke
python train.py baseline=custom baseline.source=examples/own_network.py:Network
lilan study methods problem=robertson baseline=custom baseline.source=examples/own_network.py:Network
"""

import sys
from typing import Any

import torch
from torch import Tensor, nn

import lilan


class Network(nn.Module):
    """A residual network. `size` has n_features, n_outputs, width, latent and depth."""

    def __init__(self, size: Any) -> None:
        super().__init__()
        self.first = nn.Linear(size.n_features + 1, size.width)
        self.blocks = nn.ModuleList(nn.Linear(size.width, size.width) for _ in range(size.depth))
        self.last = nn.Linear(size.width, size.n_outputs)

    def forward(self, features: Tensor, times: Tensor) -> Tensor:
        """Map scaled features (batch, n_features) and scaled times (batch, time) to (batch, time, n_outputs)."""
        x = self.first(torch.cat([features[:, None].expand(-1, times.shape[1], -1), times[:, :, None]], dim=2))
        for block in self.blocks:
            x = x + nn.functional.gelu(block(x))
        return self.last(x)


if __name__ == "__main__":
    own = ["baseline=custom", f"baseline.source={__file__}:Network", "run_dir=runs/own_network", "overwrite=true"]
    lilan.fit("robertson", overrides=[*own, *sys.argv[1:]])
    surrogate = lilan.load("runs/own_network", network=Network)  # a saved file never names code to run
    print(surrogate.predict([[0.04, 3e7, 1e4]], times=[1.0, 100.0], backend="torch"))

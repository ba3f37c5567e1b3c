"""The neural ODE baseline, whose right-hand side is a perceptron of the scaled state and the inputs."""

from collections.abc import Callable
from itertools import combinations_with_replacement, pairwise

import torch
import torchdiffeq
from jaxtyping import Float
from torch import Tensor, nn

from data_gen.base.errors import SolveError
from lilan.nets.architecture import Architecture
from lilan.nets.implicit_euler import implicit_euler_step
from lilan.nets.perceptron import Features, Outputs, Perceptron, Times


class Network(nn.Module):
    """A neural ODE that is solved on `solver_steps` even steps of scaled time, and interpolated between them.

    The solution therefore does not depend on the times asked for. A surrogate is given no initial state, so `initial`
    holds it as a polynomial of the features, fitted to the data.
    """

    initial: Tensor

    def __init__(self, size: Architecture) -> None:
        super().__init__()
        self.size = size
        n_seen = size.n_features if size.sees_inputs else 0
        self.rhs = Perceptron([size.n_outputs + n_seen, *size.hidden, size.n_outputs])
        with torch.no_grad():
            self.rhs.layers[-1].weight.mul_(0.1)  # Slow initial dynamics let the first solves converge.
        terms = self._monomials(torch.zeros(1, size.n_features)).shape[1]
        self.register_buffer("initial", torch.zeros(terms, size.n_outputs))

    def fit_initial(self, features: Float[Tensor, "batch feature"], states: Float[Tensor, "batch output"]) -> None:
        terms = self._monomials(features.double())
        self.initial.copy_(torch.linalg.pinv(terms, rtol=1e-6) @ states.double())

    def forward(self, features: Features, times: Times) -> Outputs:
        steps, (start, end) = self.size.solver_steps, self.size.time_span
        path = self._integrate(features, (end - start) / steps)
        position = (times - start) / (end - start) * steps
        before = position.detach().floor().clamp(0, steps - 1).long()
        rows = torch.arange(len(features), device=features.device)[:, None]
        return torch.lerp(path[before, rows], path[before + 1, rows], (position - before)[..., None])

    def _integrate(self, features: Tensor, step: float) -> Tensor:
        size = self.size
        seen = features if size.sees_inputs else features[:, :0]
        layers = [(layer.weight[0], layer.bias[0]) for layer in self.rhs.layers]
        of_state, of_features = layers[0][0].split([size.n_outputs, seen.shape[1]])
        layers[0] = (of_state, layers[0][1] + seen @ of_features)

        def slope(y: Tensor) -> Tensor:
            for weight, bias in layers[:-1]:
                y = torch.addmm(bias, y, weight).tanh()
            return torch.addmm(layers[-1][1], y, layers[-1][0])

        @torch.no_grad()
        def jacobian(y: Tensor) -> Tensor:
            transposed = layers[0][0]
            for (weight, bias), (following, _) in pairwise(layers):
                y = torch.addmm(bias, y, weight).tanh()
                transposed = (transposed * (1 - y * y)[:, None]) @ following
            return transposed.mT

        path = [self._monomials(features) @ self.initial]
        if size.solver != "implicit_euler":
            return self._odeint(slope, path[0], step)
        for _ in range(size.solver_steps):
            path.append(implicit_euler_step(slope, jacobian, path[-1], step, size.tolerance))
        return torch.stack(path)

    def _odeint(self, slope: Callable[[Tensor], Tensor], initial: Tensor, step: float) -> Tensor:
        size = self.size
        grid = step * torch.arange(size.solver_steps + 1, dtype=initial.dtype, device=initial.device)
        remedy = "Lower hparams.learning_rate, or use baseline.solver=implicit_euler."
        try:
            path = torchdiffeq.odeint(
                lambda t, y: slope(y), initial, grid, method=size.solver, rtol=size.tolerance, atol=size.tolerance
            )
        except AssertionError as error:  # This is how torchdiffeq reports a failed solve.
            cause = "its step size underflowed" if "underflow" in str(error) else "it diverged"
            raise SolveError(f"the neural ODE's {size.solver} solve failed: {cause}. {remedy}") from None
        if not path.isfinite().all():
            raise SolveError(f"the neural ODE's {size.solver} solve failed: it diverged. {remedy}")
        return path

    def _monomials(self, features: Tensor) -> Tensor:
        padded = nn.functional.pad(features, (1, 0), value=1.0)
        factors = list(combinations_with_replacement(range(padded.shape[1]), self.size.initial_degree))
        return padded[:, torch.tensor(factors, device=features.device)].prod(dim=2)

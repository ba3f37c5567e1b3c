"""A differentiable implicit Euler step for batches of autonomous systems."""

from collections.abc import Callable

import torch
from torch import Tensor

from data_gen.base.errors import SolveError

Function = Callable[[Tensor], Tensor]
MAX_ITERATIONS = 40  # Newton's method gets this many iterations, after which halving the step is the cheaper remedy.
MAX_HALVINGS = 6  # A step that still fails at 1/64 of its length is reported, since each halving can double the work.


def implicit_euler_step(slope: Function, jacobian: Function, state: Tensor, step: float, tolerance: float) -> Tensor:
    """Solve y = state + step * slope(y) for y of shape (batch, n). `jacobian(y)` has the shape (batch, n, n).

    The Jacobian is the caller's, since autograd's is silently zero in inference mode. Gradients come from the
    implicit function theorem, so the iterations leave no graph. A step that does not converge is halved.
    """

    def attempt(state: Tensor, step: float, halvings: int) -> Tensor:
        def matrix(y: Tensor) -> Tensor:
            return torch.eye(y.shape[1], dtype=y.dtype, device=y.device) - step * jacobian(y)

        with torch.no_grad():
            root = _newton(lambda y: y - state - step * slope(y), matrix, state.detach(), tolerance)
        if root is None:
            if halvings == MAX_HALVINGS:
                raise SolveError(
                    f"the neural ODE's implicit Euler step diverged, even at a step of {step:.2g}. "
                    "Lower hparams.learning_rate or raise baseline.solver_steps."
                )
            return attempt(attempt(state, step / 2, halvings + 1), step / 2, halvings + 1)
        if not torch.is_grad_enabled():
            return root
        update = state + step * slope(root)
        if update.requires_grad:
            update.register_hook(lambda grad: grad if grad is None else torch.linalg.solve(matrix(root).mT, grad))
        return root + (update - update.detach())

    return attempt(state, step, 0)


def _newton(residual: Function, matrix: Function, y: Tensor, tolerance: float) -> Tensor | None:
    """Find a root by simplified Newton steps, whose matrix starts as the identity and is renewed if they are slow."""
    factors = None
    error = residual(y)
    size = _size(error, y)
    for _ in range(MAX_ITERATIONS):
        change = error if factors is None else torch.linalg.lu_solve(*factors, error[..., None])[..., 0]
        # A stiff system's residual never gets below its rounding, but Newton's correction does.
        if _size(change, y).max() <= tolerance:
            return y - change
        trial = y - change
        trial_error = residual(trial)
        trial_size = _size(trial_error, y)
        slow = ~(trial_size <= (0.25 * size).clamp_min(tolerance))
        better = (trial_size < size)[:, None]
        if factors is not None:  # Where Newton's method overshoots, only a part of its step is taken.
            y = torch.where(better, trial, y - 0.3 * change)
            error = trial_error if better.all() else residual(y)
        else:
            y, error = torch.where(better, trial, y), torch.where(better, trial_error, error)
        size = _size(error, y)
        if slow.any():
            factors = torch.linalg.lu_factor_ex(matrix(y))[:2]
    return None


def _size(error: Tensor, y: Tensor) -> Tensor:
    return error.abs().amax(dim=1) / (1 + y.abs().amax(dim=1))

"""Cahn-Hilliard: u_t = alpha (-u_xx - gamma u_xxxx + (u^3)_xx), periodic on [-1, 1], from one random wave."""

import numpy as np

from data_gen.problems.pde import PDEProblem

ALPHA = 1e-2  # This is the mobility alpha, which sets the time scale. It is part of the problem's definition.
GAMMA = 1e-3  # This is the gradient energy coefficient gamma, which sets the width of the interfaces.


def one_wave(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    amplitude = rng.uniform(0.1, 0.6)
    angle = rng.integers(1, 4) * np.pi * (x + 1) + rng.uniform(0, 2 * np.pi)
    return amplitude * (np.sin(angle) + np.cos(angle))


problem = PDEProblem(
    name="cahn_hilliard",
    linear=lambda k, p: ALPHA * (k**2 - GAMMA * k**4),
    derivative=lambda k, p: -ALPHA * k**2,
    nonlinear=lambda u, p: u * u * u,
    domain=(-1, 1),
    points=200,
    times=np.linspace(0, 20, 401),
    random_state=one_wave,
    tolerance=1e-4,  # The audit finds errors below 1e-5, and the best surrogate's error is 1e-4.
    symmetries=("shift", "mirror", "sign"),
)

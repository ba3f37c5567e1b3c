"""Allen-Cahn: u_t = eps u_xx + u - u^3, periodic on [0, 2 pi], from a sum of three random waves."""

import numpy as np

from data_gen.problems.pde import PDEProblem

EPSILON = 5e-3  # This is the diffusion coefficient eps. It is part of the problem's definition.


def three_waves(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    amplitudes = rng.uniform(0, 1 / 6, 3)
    angles = np.outer(x, rng.integers(1, 4, 3)) + rng.uniform(0, 2 * np.pi, 3)
    return (amplitudes * (np.sin(angles) + np.cos(angles))).sum(axis=1)


problem = PDEProblem(
    name="allen_cahn",
    linear=lambda k, p: 1 - EPSILON * k**2,
    nonlinear=lambda u, p: -u * u * u,
    domain=(0, 2 * np.pi),
    points=200,
    times=np.linspace(0, 10, 101),
    random_state=three_waves,
    symmetries=("shift", "mirror", "sign"),
)

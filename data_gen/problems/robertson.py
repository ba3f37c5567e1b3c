"""Robertson's kinetics: x1' = -p1 x1 + p3 x2 x3,  x2' = p1 x1 - p3 x2 x3 - p2 x2^2,  x3' = p2 x2^2."""

import numpy as np

from data_gen.problems.ode import ODEProblem


def rhs(t: float, x: np.ndarray, p: np.ndarray) -> list[float]:
    p1, p2, p3 = p.tolist()
    x1, x2, x3 = x.tolist()
    net, loss = p1 * x1 - p3 * x2 * x3, p2 * x2 * x2
    return [-net, net - loss, loss]


def jacobian(t: float, x: np.ndarray, p: np.ndarray) -> list[list[float]]:
    p1, p2, p3 = p.tolist()
    _, x2, x3 = x.tolist()
    return [[-p1, p3 * x3, p3 * x2], [p1, -p3 * x3 - 2 * p2 * x2, -p3 * x2], [0, 2 * p2 * x2, 0]]


problem = ODEProblem(
    name="robertson",
    rhs=rhs,
    jac=jacobian,
    initial_state=[1, 0, 0],
    inputs={"p1": (0.02, 0.06), "p2": (1.5e7, 4.5e7), "p3": (5e3, 1.5e4)},
    times=np.logspace(-5, 5, 50),
    state_names=["x1", "x2", "x3"],
    units={"time": "s"},
    atol=1e-24,  # x3 is below 1e-12 at the second time
)

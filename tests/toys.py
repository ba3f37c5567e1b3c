"""Small problems with known solutions."""

import numpy as np

import lilan


def chain_rhs(t, y, p):
    return [-p["k"] * y[0], p["k"] * y[0] - 0.3 * y[1], 0.3 * y[1]]


def chain_solution(inputs, times):
    k, a = np.transpose(inputs)[:, :, None]
    first = a * np.exp(-k * times)
    second = a * k / (k - 0.3) * (np.exp(-0.3 * times) - np.exp(-k * times))
    return np.stack([first, second, a - first - second], axis=-1)


chain = lilan.ODEProblem(
    rhs=chain_rhs,
    initial_state=lambda p: [p["a"], 0, 0],
    inputs={"k": (1, 2), "a": (1, 3)},
    times=np.linspace(0, 4, 17),
    state_names=["A", "B", "C"],
)

wave = lilan.PDEProblem(
    linear=lambda k, p: 0.5 - 0.2 * k**2,
    nonlinear=lambda u, p: -(u**3),
    domain=(0, 2 * np.pi),
    points=24,
    times=np.linspace(0, 2, 9),
    random_state=lambda x, rng: rng.uniform(0.3, 0.6) * np.sin(rng.integers(1, 3) * x + rng.uniform(0, 2 * np.pi)),
    symmetries=["shift", "mirror", "sign"],
)


def cascade_rhs(t, y, p):
    """26 species, each of which decays into the next."""
    flows = [p["k"] * y[index] for index in range(25)]
    return [gain - loss for gain, loss in zip([0, *flows], [*flows, 0], strict=True)]


cascade = lilan.ODEProblem(cascade_rhs, [1] + [0] * 25, {"k": (1, 2)}, np.linspace(0, 12, 40))


def ishigami_rhs(t, y, p):
    return [20 + np.sin(p[0]) * (1 + 0.1 * p[2] ** 4) + 7 * np.sin(p[1]) ** 2]  # the constant changes no index


ishigami = lilan.ODEProblem(ishigami_rhs, [0], dict.fromkeys("abc", (-np.pi, np.pi)), [0, 0.5, 1])

"""The suite's three larger simulators: a heart cell, a heat sink and an epidemic. They need only NumPy and SciPy."""

import functools
from math import exp, expm1, log
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

Inputs = dict[str, Any]
STIMULUS = (10.0, 11.0, 80.0)  # The cell is paced from the first to the second of these times (ms), by 80 uA/cm^2.
RESTING_CELL = (-84.622, 2e-7, 0.01, 0.99, 0.98, 0.003, 0.99, 0.0004)  # These are V (mV), Ca (M) and the six gates.
PLATE_SIDE, PLATE_CELLS = 0.1, 34  # The plate is 0.1 m wide, and is divided into this many finite volumes across.
SCHOOL = 400  # This many people take part in the epidemic, of whom three are ill at the start.


def _beeler_reuter(t: float, y: np.ndarray, p: Inputs, stimulus: float) -> list[float]:
    """Return the slopes of Beeler and Reuter's ventricular cell (J. Physiol. 268, 1977), with scaled conductances."""
    v, calcium, m, h, j, d, f, x1 = y.tolist()
    rates = [
        (-(v + 47) / expm1(-0.1 * (v + 47)), 40 * exp(-0.056 * (v + 72))),
        (0.126 * exp(-0.25 * (v + 77)), 1.7 / (1 + exp(-0.082 * (v + 22.5)))),
        (0.055 * exp(-0.25 * (v + 78)) / (1 + exp(-0.2 * (v + 78))), 0.3 / (1 + exp(-0.1 * (v + 32)))),
    ]
    for opening, closing in (
        ((0.095, -0.01, -5, -0.072), (0.07, -0.017, 44, 0.05)),
        ((0.012, -0.008, 28, 0.15), (0.0065, -0.02, 30, -0.2)),
        ((0.0005, 0.083, 50, 0.057), (0.0013, -0.06, 20, -0.04)),
    ):
        alpha, beta = (a * exp(b * (v + c)) / (1 + exp(e * (v + c))) for a, b, c, e in (opening, closing))
        rates.append((alpha, beta))
    sodium = (4 * p["gNa"] * m**3 * h * j + 0.003 * p["gNaC"]) * (v - 50)
    slow = 0.09 * p["gs"] * d * f * (v + 82.3 + 13.0287 * log(max(calcium, 1e-12)))
    rectifier = 4 * expm1(0.04 * (v + 85)) / (exp(0.08 * (v + 53)) + exp(0.04 * (v + 53)))
    potassium = 0.35 * p["gK1"] * (rectifier - 0.2 * (v + 23) / expm1(-0.04 * (v + 23)))
    potassium += 0.8 * p["gx1"] * x1 * expm1(0.04 * (v + 77)) / exp(0.04 * (v + 35))
    gates = [alpha * (1 - gate) - beta * gate for (alpha, beta), gate in zip(rates, (m, h, j, d, f, x1), strict=True)]
    return [stimulus - sodium - slow - potassium, 0.07 * (1e-7 - calcium) - 1e-7 * slow, *gates]


def heartbeat(p: Inputs, times: np.ndarray) -> dict[str, np.ndarray]:
    """Return the voltage and the calcium of one paced beat."""
    (on, off, current), state, states = STIMULUS, np.array(RESTING_CELL), np.empty((len(times), 2))
    for first, last, stimulus in ((times[0], on, 0), (on, off, current), (off, times[-1], 0)):
        options = {"args": (p, stimulus), "rtol": 1e-7, "atol": 1e-12, "dense_output": True}
        piece, inside = solve_ivp(_beeler_reuter, (first, last), state, "LSODA", **options), times >= first
        states[inside], state = piece.sol(times[inside].clip(max=last))[:2].T, piece.y[:, -1]
    return {"V": states[:, 0], "Ca": states[:, 1]}


@functools.cache
def plate() -> tuple[np.ndarray, Any]:
    """Return the centres of an L-shaped plate's finite volumes, and the graph Laplacian of their shared faces."""
    centres = (np.indices((PLATE_CELLS,) * 2).reshape(2, -1).T + 0.5) * PLATE_SIDE / PLATE_CELLS
    chain, same = sparse.diags([1.0, 1.0], [-1, 1], shape=(PLATE_CELLS,) * 2), sparse.identity(PLATE_CELLS)
    is_kept = (centres < PLATE_SIDE / 2).any(axis=1)
    faces = (sparse.kron(chain, same) + sparse.kron(same, chain)).tocsr()[is_kept][:, is_kept]
    return centres[is_kept], sparse.csgraph.laplacian(faces)


def heat_sink(p: Inputs, times: np.ndarray) -> dict[str, np.ndarray]:
    """Return the warming of a plate under a chip, with a cold wall at its left edge and air on both of its faces."""
    (centres, laplacian), side, depth = plate(), PLATE_SIDE / PLATE_CELLS, p["thickness"]
    to_wall = p["h_wall"] * depth * side * (centres[:, 0] < side)
    conductances = p["k"] * depth * laplacian + sparse.diags(2 * p["h"] * side**2 + to_wall)
    chip = np.exp(-0.5 * (np.linalg.norm(centres - (p["x"], p["y"]), axis=1) / 0.006) ** 2)
    rise = np.zeros((len(times), len(centres)))
    for index, gap in enumerate(np.diff(times), 1):  # Each gap takes four implicit Euler steps.
        inertia, rise[index] = 2.4e6 * depth * side**2 * 4 / gap, rise[index - 1]
        factors = splu((conductances + inertia * sparse.identity(len(centres))).tocsc())
        for _ in range(4):
            rise[index] = factors.solve(inertia * rise[index] + p["power"] * chip / chip.sum())
    sensor = np.linalg.norm(centres - (0.06, 0.025), axis=1).argmin()
    return {"hottest": rise.max(axis=1), "sensor": rise[:, sensor], "wall": rise @ to_wall, "dT": rise}


def outbreaks(p: Inputs, times: np.ndarray, count: int) -> np.ndarray:
    """Return `count` realisations (run, time, SEIR) of an epidemic, by Gillespie's method, seeded by the inputs."""
    rng, immune = (
        np.random.default_rng([count, *np.array(list(p.values())).view(np.uint64)]),
        round(SCHOOL * p["immune"]),
    )
    people, now = np.tile([SCHOOL - 3 - immune, 0, 3, immune], (count, 1)), np.zeros(count)
    counts, rows = np.empty((count, len(times), 4)), np.arange(count)
    per_person = np.array([p["R0"] / p["infectious"] / SCHOOL, 1 / p["latent"], 1 / p["infectious"]])
    while len(rows):
        own = people[rows]
        rates = (per_person * np.column_stack([own[:, 0] * own[:, 2], own[:, 1], own[:, 2]])).cumsum(axis=1)
        later = now[rows] + rng.exponential(size=len(rows)) / rates[:, -1].clip(1e-300)
        run, time = np.nonzero((times >= now[rows, None]) & (times < later[:, None]))
        counts[rows[run], time] = own[run]
        event = (rates[:, :2] < rng.random((len(rows), 1)) * rates[:, -1:]).sum(axis=1)
        people[rows, event] -= 1
        people[rows, event + 1] += 1
        now[rows] = later
        rows = rows[later <= times[-1]]
    return counts


def epidemic(p: Inputs, times: np.ndarray, count: int = 1) -> dict[str, np.ndarray]:
    """Return one realisation of the epidemic, or the mean of `count` of them."""
    return dict(zip("SEIR", outbreaks(p, times, count).mean(axis=0).T, strict=True))

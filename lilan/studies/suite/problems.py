"""The problems of the suite. No default may be tuned on those that are held out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from data_gen.problems.base import Problem
from data_gen.problems.inputs import Range
from data_gen.problems.ode import ODEProblem
from data_gen.simulators.simulator import Simulator
from lilan.studies.suite.simulators import Inputs, epidemic, heartbeat, heat_sink, plate

HELD_OUT = ("predators", "dosing", "culture", "springs")
ENSEMBLE = 200  # The epidemic's truth is the mean of this many realisations, so its noise is below any model's error.
Simulate = Callable[[Inputs, np.ndarray], dict[str, np.ndarray]]


@dataclass(frozen=True)
class SuiteProblem:
    """A problem with what makes it hard, and its true solution without noise. A simulator also has a budget of runs."""

    problem: Problem
    traits: str
    truth: Simulate
    runs: int | None = None
    noisy: Simulate | None = None  # If the simulator has noise, this is its own function, which gives single runs.


def duffing(t: float, y: np.ndarray, p: Any) -> list[Any]:
    return [y[1], -p["damping"] * y[1] - p["stiffness"] * y[0] - p["cubic"] * y[0] ** 3]


def vessel(t: float, y: np.ndarray, p: Any) -> list[Any]:
    """Return the slopes of a leaking vessel's pressure and temperature, which stay close to the ambient values."""
    warming = (p["heat"] - (y[1] - 293)) / p["lag"]
    return [3 * warming - p["leak"] * (y[0] - 101325), warming]


def ignition(t: float, y: np.ndarray, p: Any) -> list[Any]:
    rate = p["rate"] * y[0] * np.exp(y[1] / (1 + y[1] / p["activation"]))
    return [-rate, p["heat"] * rate - p["cooling"] * y[1]]


def predators(t: float, y: np.ndarray, p: Any) -> list[Any]:
    return [p["growth"] * y[0] - y[0] * y[1], p["feeding"] * y[0] * y[1] - p["death"] * y[1]]


def integrated(rhs: Callable[..., Any], start: list[float], p: Inputs, times: np.ndarray) -> dict[str, np.ndarray]:
    """Solve an equation far more accurately than its training data, whose own error a good model can reach."""
    solution = solve_ivp(rhs, times[[0, -1]], start, "DOP853", times, args=(p,), rtol=1e-13, atol=1e-14)
    return {"states": solution.y.T}


def thermostat(p: Inputs, times: np.ndarray) -> dict[str, np.ndarray]:
    """Return a room's temperature and its heater's power, which drops at once when the set point is reached."""
    reached = -p["lag"] * np.log1p(-p["rise"] / p["power"])
    rise = p["power"] * -np.expm1(-np.minimum(times, reached) / p["lag"])
    return {"T": 288 + rise, "heater": np.where(times < reached, p["power"], p["rise"])}


def decay_chain(p: Inputs, times: np.ndarray) -> dict[str, np.ndarray]:
    """Return the last three amounts of a chain of eight species, each with its own rate and initial amount."""
    rates, first = ([p[f"{name}{index}"] for index in range(8)] for name in ("k", "a"))
    eigenvalues, modes = np.linalg.eig(np.diag(rates[:-1], -1) - np.diag(rates))
    amounts = (np.exp(np.outer(times, eigenvalues)) * np.linalg.solve(modes, first)) @ modes.T
    return dict(zip("FGH", amounts[:, 5:].T, strict=True))


def dosing(p: Inputs, times: np.ndarray) -> dict[str, np.ndarray]:
    """Return a drug in the gut and in the blood, from a tablet that dissolves all at once after a delay."""
    since = (times - p["delay"]).clip(0)
    gut = np.exp(-p["uptake"] * since)
    blood = p["uptake"] / (p["uptake"] - p["clearance"]) * (np.exp(-p["clearance"] * since) - gut)
    return {"gut": p["dose"] * gut * (since > 0), "blood": p["dose"] * blood}


def sensor(p: Inputs, times: np.ndarray, noise: float = 0.5) -> dict[str, np.ndarray]:
    """Return a lagging thermometer's noisy readings in a cooling bath. The inputs seed the noise."""
    excess = p["excess"] * (np.exp(-times / p["bath"]) - np.exp(-times / p["lag"])) / (1 - p["lag"] / p["bath"])
    rng = np.random.default_rng(np.array(list(p.values())).view(np.uint64))
    return {"reading": p["ambient"] + excess + noise * rng.standard_normal(len(times))}


def culture(p: Inputs, times: np.ndarray, noise: float = 0.04) -> dict[str, np.ndarray]:
    """Return noisy assays of cells that grow after a lag, and of their sugar. The inputs seed the noise."""
    cells = p["capacity"] * np.exp(-np.exp(1 + np.e * p["rate"] * (p["lag"] - times) / p["capacity"]))
    rng = np.random.default_rng(np.array(list(p.values())).view(np.uint64))
    misses = noise * rng.standard_normal((2, len(times)))
    return {"cells": (0.05 + cells) * (1 + misses[0]), "sugar": 6 - cells / p["yield"] + 3 * misses[1]}


def springs(p: Inputs, times: np.ndarray) -> dict[str, np.ndarray]:
    """Return two displacements in a damped chain of six masses and springs, whose free end is released from 1."""
    masses, stiffness = (np.array([p[f"{name}{index}"] for index in range(6)]) for name in ("m", "k"))
    matrix = np.diag(stiffness + np.append(stiffness[1:], 0)) - np.diag(stiffness[1:], 1) - np.diag(stiffness[1:], -1)
    squares, modes = np.linalg.eig(matrix / masses[:, None])
    waves = np.cos(np.outer(times, np.sqrt(squares))) * np.exp(-0.1 * times)[:, None]
    displacements = (waves * np.linalg.solve(modes, np.eye(6)[-1])) @ modes.T
    return {"middle": displacements[:, 2], "end": displacements[:, 5]}


def suite_problems() -> dict[str, SuiteProblem]:
    """Return the problems by name, with the held-out ones last."""
    log, even = partial(Range, log=True), partial(np.linspace, 0)
    conductances = {"gNa": log(0.5, 2), "gNaC": log(0.5, 1.5), "gs": log(0.5, 1.5), "gK1": log(0.7, 1.5)}
    beat = np.concatenate([[0, 5], np.arange(10, 16, 0.25), np.arange(16, 30, 2.0), np.arange(30, 601, 5.0)])
    design: Inputs = {"k": log(20, 400), "h": log(10, 200), "h_wall": log(500, 20000), "thickness": (1e-3, 5e-3)}
    design |= {"power": (5, 30), "x": (0.012, 0.038), "y": (0.012, 0.088)}
    disease = {"R0": (1.3, 4), "latent": (1, 4), "infectious": (2, 6), "immune": (0, 0.3)}
    chain: Inputs = {f"k{index}": (0.3 * 1.5**index, 0.42 * 1.5**index) for index in range(8)}
    chain |= {f"a{index}": (0.5, 2) for index in range(8)}
    fuel = {"rate": (0.05, 0.2), "activation": (20, 40), "heat": (6, 10), "cooling": (0.05, 0.2)}
    tablet = {"dose": (50, 200), "delay": (0.5, 2), "uptake": log(0.8, 3), "clearance": log(0.1, 0.4)}
    bath = {"excess": (20, 60), "bath": (30, 100), "lag": (2, 10), "ambient": (285, 300)}
    broth = {"capacity": (1, 2), "rate": log(0.1, 0.4), "lag": (2, 8), "yield": (0.4, 0.6)}
    simulators: dict[str, tuple[Any, ...]] = {
        "cardiac": (heartbeat, conductances | {"gx1": log(0.5, 2)}, beat, "signed, steep", 100),
        "heat_sink": (heat_sink, design, np.append(0, np.geomspace(0.5, 600, 29)), "a moving hot spot", 64),
        "epidemic": (epidemic, disease, even(100, 51), "noisy", 200, partial(epidemic, count=ENSEMBLE)),
        "thermostat": (thermostat, {"lag": (10, 30), "rise": (3, 6), "power": (8, 14)}, even(45, 46), "a jump", 96),
        "decay_chain": (decay_chain, chain, even(8, 33), "16 inputs", 128),
        "dosing": (dosing, tablet, even(12, 49), "a jump", 64),
        "sensor": (sensor, bath, even(120, 41), "noisy, offset", 96, partial(sensor, noise=0)),
        "culture": (culture, broth, even(24, 33), "noisy", 80, partial(culture, noise=0)),
        "springs": (springs, {f"{x}{i}": (0.8, 1.25) for x in "mk" for i in range(6)}, even(15, 61), "12 inputs", 200),
    }
    equations: dict[str, tuple[Any, ...]] = {
        "duffing": (duffing, [1, 0], {"damping": (0.1, 0.5), "stiffness": (1, 4), "cubic": (0, 2)}, 12, "oscillating"),
        "vessel": (vessel, [101325, 293], {"heat": (-2, 2), "lag": (1, 5), "leak": log(0.05, 1)}, 20, "offset"),
        "ignition": (ignition, [1, 0], fuel, 8, "a moving front"),
        "predators": (predators, [2, 1], dict.fromkeys(("growth", "feeding", "death"), (0.7, 1.4)), 20, "oscillating"),
    }
    found = {}
    for name, (simulate, inputs, times, traits, runs, *mean) in simulators.items():
        nodes = {"dT": plate()[0]} if simulate is heat_sink else None
        simulator = Simulator(simulate, inputs, times, name=name, coordinates=nodes, stochastic=bool(mean))
        found[name] = SuiteProblem(simulator, traits, (*mean, simulate)[0], runs, simulate if mean else None)
    for name, (rhs, start, inputs, end, traits) in equations.items():
        equation = ODEProblem(rhs, start, inputs, even(end, 81), name=name)
        found[name] = SuiteProblem(equation, traits, partial(integrated, rhs, start))
    return dict(sorted(found.items(), key=lambda item: item[0] in HELD_OUT))

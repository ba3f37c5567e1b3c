"""Fields on meshes with known answers. Workers import this module, so it stays light."""

import numpy as np

import lilan

TIMES = np.linspace(0, 3, 7)
INPUTS = {"power": (5, 30), "x": (0.2, 0.8), "y": (0.2, 0.8), "width": (0.1, 0.15)}
NODES = np.random.default_rng(0).random((301, 2))  # Their number fills no whole vector.
ROD = np.linspace(0, 1, 19)


def plate(p, times):
    """A hot spot whose place is an input, which PCA cannot follow, and a rod with two modes, which it can."""
    heat = p["power"] * (1 - np.exp(-times))
    spot = np.exp(-((NODES - [p["x"], p["y"]]) ** 2).sum(axis=1) / p["width"] ** 2)
    rod = np.outer(times, (p["x"] - 0.5) * np.cos(9 * ROD) + (p["y"] - 0.5) * ROD)
    return {"rod": rod, "heat": heat, "spot": np.outer(heat, spot)}


def counted(p, times):
    with open("calls", "a") as file:
        file.write("x")
    return plate(p, times)


def truth(rows, times=TIMES):
    runs = [plate(dict(zip(INPUTS, row, strict=True)), times) for row in rows]
    return {name: np.array([run[name] for run in runs]) for name in runs[0]}


def random_inputs(count, seed):
    return np.random.default_rng(seed).uniform(*np.transpose(list(INPUTS.values())), (count, len(INPUTS)))


problem = lilan.Simulator(plate, INPUTS, TIMES, name="plate", coordinates={"spot": NODES, "rod": ROD})

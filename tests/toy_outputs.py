"""Problems whose outputs suit different models: one is smooth in the inputs, and another has a moving front."""

import numpy as np

import lilan

TIMES = np.linspace(0, 1, 41)
NODES = np.linspace(0, 1, 40)


def column_outputs(flow, capacity, cooling, times):
    """Return an adsorption column's outlet fraction, which breaks through at a time that moves, and its temperature."""
    outlet = 1 / (1 + np.exp((0.4 * capacity / flow - times) / 0.02))
    return {"outlet": outlet, "temperature": 300 + 40 * flow / cooling * (1 - np.exp(-cooling * times))}


def run_column(p, times):
    return column_outputs(p["flow"], p["capacity"], p["cooling"], times)


column = lilan.Simulator(run_column, {"flow": (1, 2), "capacity": (1, 2), "cooling": (1, 4)}, TIMES, name="column")


def run_bed(p, times):
    """Return the column's outputs with a field, and end the run early if the flow is high."""
    end = 1.4 / p["flow"]
    own = times if end >= times[-1] else np.append(times[times < end], end)
    wall = 2 + np.outer(own * p["cooling"], np.sin(3 * NODES)) + np.outer(own**2 * p["flow"], NODES)
    return own, {"wall": wall, **run_column(p, own)}


bed = lilan.Simulator(run_bed, {"flow": (1, 2), "capacity": (1, 2), "cooling": (1, 4)}, TIMES, name="bed")

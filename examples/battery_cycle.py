"""A surrogate of PyBaMM's DFN battery model under any current, tried on a made-up drive cycle.

pip install '.[battery]'
python examples/battery_cycle.py              # or with overrides, such as data.runs=32 hparams=smoke
"""

import functools
import itertools
import os
import sys
from typing import Any

import numpy as np

import lilan

RAMP = 0.05  # The current changes over this many seconds, since PyBaMM's solver fails on a jump.


# Build one of PyBaMM's models. The cache makes each worker build it only once.
@functools.cache
def simulation(model: str) -> Any:
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    values = pybamm.ParameterValues("Chen2020")
    values.set_initial_state(0.7)  # of the full charge
    before, after, start = map(pybamm.InputParameter, ("before", "after", "start"))
    values["Current function [A]"] = before + (after - before) * pybamm.minimum((pybamm.t - start) / RAMP, 1)
    built = pybamm.Simulation(getattr(pybamm.lithium_ion, model)(), parameter_values=values)
    built.build(inputs={"before": 0, "after": 0, "start": 0})
    return built


# Return a model's voltages under a history of currents.
def voltages(model: str, times: np.ndarray, currents: np.ndarray) -> np.ndarray:
    """They are NaN once the cell is empty or full. The solver starts anew only where the current changes."""
    built = simulation(model)
    found, solution = np.full(len(times), np.nan), None
    changes = [0, *(1 + np.flatnonzero(np.diff(currents[:-1]))), len(times) - 1]
    for first, last in itertools.pairwise(changes):
        elapsed = times[first : last + 1] - times[first]
        inputs = {"before": currents[max(first - 1, 0)], "after": currents[first], "start": times[first] - times[0]}
        stops = np.union1d([0, min(RAMP, elapsed[-1])], elapsed)
        solution = built.solver.step(solution, built.built_model, stops[-1], t_eval=stops, inputs=inputs, save=False)
        wanted = inputs["start"] + elapsed
        values = np.interp(wanted, solution.t, solution["Voltage [V]"].entries)
        values[wanted > solution.t[-1] + 1e-6] = np.nan
        found[first + 1 : last + 1] = values[1:]
        if first == 0:
            found[0] = values[0]
        if solution.termination != "final time":
            break
    return found


def simulate(p: dict[str, float], times: np.ndarray, signals: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {"V": voltages("DFN", times, signals["current"])}


def drive_cycle() -> tuple[np.ndarray, np.ndarray]:
    """Return the times and currents of ten minutes in town, second by second: pull away, cruise, brake, wait."""
    times = np.arange(601.0)
    phase, effort = times % 75, 0.75 + 0.25 * np.cos(times // 75)
    current = effort * np.interp(phase, [0, 6, 14, 20, 44, 48, 56, 60], [0, 9, 8, 3, 2.5, -4.5, -3, 0])
    return times, current


times = np.append(0, np.linspace(1, 40, 128).cumsum())  # steps as short and as long as will be asked for
problem = lilan.Simulator(
    simulate, {}, times, signals={"current": (-5, 10)}, units={"time": "s", "current": "A", "V": "V"}, name="cell"
)

if __name__ == "__main__":
    surrogate = lilan.fit(problem, overrides=["data.runs=160", *sys.argv[1:]])
    times, current = drive_cycle()
    predicted = surrogate.predict(None, times, signals={"current": current})[0, :, 0]
    error = np.sqrt(np.mean((predicted - voltages("DFN", times, current)) ** 2))
    print(f"Over the drive cycle, the voltage is {1e3 * error:.2f} mV off, and ends at {predicted[-1]:.3f} V.")

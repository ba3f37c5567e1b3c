"""A surrogate of PyBaMM's DFN battery model, discharged at a constant current until it reaches 2.5 V.

pip install '.[battery]'
python examples/battery.py                    # or with overrides, such as data.runs=32 hparams=smoke
lilan train problem=custom problem.source=examples/battery.py:problem data.runs=128
"""

import functools
import os
import sys
from typing import Any

import numpy as np

import lilan

INPUTS: dict[str, Any] = {
    "c_rate": (0.5, 2),
    "T_ambient": (278, 318),
    "D_n": lilan.Range(1.1e-14, 1e-13, log=True),  # the particles' diffusivities
    "D_p": lilan.Range(2e-15, 1.2e-14, log=True),
    "j_n": lilan.Range(1 / 3, 3, log=True),  # factors on the exchange currents
    "j_p": lilan.Range(1 / 3, 3, log=True),
    "porosity": (0.22, 0.32),  # of the anode
    "h": (5, 50),  # the heat transfer coefficient
}
OUTPUTS = {
    "V": "Voltage [V]",
    "T": "Volume-averaged cell temperature [K]",
    "electrolyte": "Electrolyte concentration [mol.m-3]",
    "anode": "Negative particle surface concentration [mol.m-3]",
    "cathode": "Positive particle surface concentration [mol.m-3]",
}
UNITS = {"time": "s", "V": "V", "T": "K"} | dict.fromkeys(("electrolyte", "anode", "cathode"), "mol/m3")


# Build the DFN model. The cache makes each worker build it only once.
@functools.cache
def simulation() -> Any:
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    p, values = pybamm.InputParameter, pybamm.ParameterValues("Chen2020")
    j_n, j_p = (values[f"{side} electrode exchange-current density [A.m-2]"] for side in ("Negative", "Positive"))
    values.update(
        {
            "Current function [A]": 5 * p("c_rate"),
            "Ambient temperature [K]": p("T_ambient"),
            "Initial temperature [K]": p("T_ambient"),
            "Negative particle diffusivity [m2.s-1]": p("D_n"),
            "Positive particle diffusivity [m2.s-1]": p("D_p"),
            "Negative electrode exchange-current density [A.m-2]": lambda *state: p("j_n") * j_n(*state),
            "Positive electrode exchange-current density [A.m-2]": lambda *state: p("j_p") * j_p(*state),
            "Negative electrode porosity": p("porosity"),
            "Total heat transfer coefficient [W.m-2.K-1]": p("h"),
        }
    )
    model = pybamm.lithium_ion.DFN({"thermal": "lumped", "heat of mixing": "true"})
    return pybamm.Simulation(model, parameter_values=values)


def simulate(p: dict[str, float], times: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    solution = simulation().solve([times[0], times[-1]], t_interp=times, inputs=p)
    return solution.t, {name: solution[variable].entries.T for name, variable in OUTPUTS.items()}


problem = lilan.Simulator(simulate, INPUTS, np.linspace(0, 7425, 100), units=UNITS, name="battery")

if __name__ == "__main__":
    surrogate = lilan.fit(problem, overrides=["data.runs=128", *sys.argv[1:]])
    cell = {"c_rate": 1, "T_ambient": 298, "D_n": 3.3e-14, "D_p": 4e-15, "j_n": 1, "j_p": 1, "porosity": 0.25, "h": 10}
    voltage = surrogate.predict(cell, [1800])[0, 0, surrogate.state_names.index("V")]
    print(f"At 1 C it has {voltage:.3f} V after half an hour, and is empty after {surrogate.end_time(cell)[0]:.0f} s.")

"""An example folder of your own configs, which adds a problem, a preset, an experiment and a study.

python train.py --config-dir examples/own_configs +experiment=mine
lilan study widths --config-dir examples/own_configs
"""

import numpy as np

import lilan

problem = lilan.ODEProblem(
    rhs=lambda t, y, p: [-p["k"] * y[0], p["k"] * y[0] - 1e3 * y[1], 1e3 * y[1]],
    initial_state=[1, 0, 0],
    inputs={"k": (0.02, 0.06)},
    times=np.geomspace(1e-5, 100, 50),
)

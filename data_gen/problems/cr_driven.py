"""Lithium plasma, all 94 levels, under an electron temperature that changes in time."""

import numpy as np

from data_gen.problems.cr_full import lithium

problem = lithium("cr_driven", times=np.linspace(0, 6.4e-3, 129))
problem.signals = {"T_e": problem.bounds["T_e"]}

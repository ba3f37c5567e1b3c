"""Lithium plasma, the four charge states: the sums of cr_full's levels."""

from data_gen.lithium.levels import GROUND
from data_gen.problems import cr_full
from data_gen.problems.base import Summed

IONS = ["Li0", "Li1+", "Li2+", "Li3+"]

problem = Summed(
    name="cr",
    parent=cr_full.problem,
    first_members=dict(zip(IONS, GROUND.tolist(), strict=True)),
    units=cr_full.UNITS | dict.fromkeys(IONS, "cm^-3"),
)

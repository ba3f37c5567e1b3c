"""Methane in air, by GRI-Mech 3.0 as Cantera ships it: 53 species and 325 reactions."""

from data_gen.problems.mechanism import Mechanism

problem = Mechanism("gri30.yaml", fuel="CH4", T=(1200, 1800), p=(1e5, 2e6), phi=(0.5, 1.5), end=0.1, name="methane")

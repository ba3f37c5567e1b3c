"""Hydrogen in air, by the mechanism that Cantera ships: 10 species and 29 reactions."""

from data_gen.problems.mechanism import Mechanism

problem = Mechanism("h2o2.yaml", fuel="H2", T=(1000, 1500), p=(1e5, 1e6), phi=(0.5, 2), end=0.1, name="hydrogen")

"""NCAR's MICM as a reference solver for the steps of a mass-action ODE, through the optional package musica."""

import time
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from data_gen.solvers.equation import Equation
from data_gen.solvers.polynomials import multiplied_out


class Reaction(NamedTuple):
    constant: float
    reactants: dict[int, int]  # how many of each species, by its index
    products: dict[int, float]


def mass_action_reactions(equation: Equation) -> list[Reaction] | None:
    """A reaction for each product of states in the slopes. None if the equation is of another kind."""
    species_of = {variable.number: species for species, variable in enumerate(equation.variables)}
    slopes = multiplied_out(equation.graph, equation.slopes)
    reactions = []
    for term in dict.fromkeys(term for slope in slopes for term in slope):
        if not term or not set(term) <= set(species_of):
            return None
        reactants = Counter(species_of[factor] for factor in term)
        coefficients = [slope.get(term, 0.0) for slope in slopes]
        constant = max(map(abs, coefficients))
        # In each species' slope, the term's coefficient is constant * (products - reactants).
        products = {species: reactants[species] + own / constant for species, own in enumerate(coefficients)}
        if min(products.values()) < 0:
            return None
        made = {species: count for species, count in products.items() if count}
        reactions.append(Reaction(constant, dict(reactants), made))
    return reactions


class Micm:
    """MICM's Rosenbrock methods, with cells in vector order. One call steps its cells by one dt."""

    def __init__(self, reactions: list[Reaction], n_species: int, method: str) -> None:
        import musica
        import musica.mechanism_configuration as configuration

        self.names = [f"s{index}" for index in range(n_species)]
        species = [configuration.Species(name=name) for name in self.names]
        gas = configuration.Phase(name="gas", species=species)

        def side(counts: dict[int, Any]) -> list[Any]:
            return [(species[index], float(count)) for index, count in counts.items()]

        arrhenius = [
            configuration.Arrhenius(A=constant, reactants=side(used), products=side(made), gas_phase=gas)
            for constant, used, made in reactions
        ]
        mechanism = configuration.Mechanism(name="reference", species=species, phases=[gas], reactions=arrhenius)
        self.solver = musica.MICM(mechanism=mechanism, solver_type=getattr(musica.SolverType, method))

    def advance(self, rtol: float, atol: float, cells: np.ndarray, dt: np.ndarray) -> tuple[np.ndarray, float]:
        """The states after `dt`, and the seconds in MICM's own solve. Its first step tries for the whole of dt."""
        from musica.micm import RosenbrockSolverParameters

        after = np.empty((len(cells), len(self.names)))
        seconds = 0.0
        for span in np.unique(dt).tolist():
            rows = np.flatnonzero(dt == span)
            parameters = RosenbrockSolverParameters(rtol, [atol] * len(self.names), h_start=span)
            self.solver.set_solver_parameters(parameters)
            state = self.solver.create_state(len(rows))
            state.set_conditions([300.0] * len(rows), [1e5] * len(rows))  # T and p, on which no constant depends
            state.set_concentrations(dict(zip(self.names, cells[rows].T.tolist(), strict=False)))
            started = time.perf_counter()
            self.solver.solve(state, span)
            seconds += time.perf_counter() - started
            found = state.get_concentrations()
            after[rows] = np.transpose([found[name] for name in self.names])
        return after, seconds

"""An adiabatic ideal gas as an equation for the solver. It needs no Cantera."""

from collections import defaultdict
from collections.abc import Sequence

from data_gen.chemistry.gas import P0, T0, Gas
from data_gen.chemistry.rates import Rates, mass_action
from data_gen.chemistry.thermo import Mixture, Temperature
from data_gen.codegen.derivatives import Gradient, gradients
from data_gen.codegen.graph import Graph, Value, larger, smaller
from data_gen.solvers.equation import Equation

AIR_WEIGHT = 29.0  # amounts are in kmol for so many kg, and so lie near the mole fractions
NEWTON_STEPS = 2  # for the temperature of a result, from the solver's own, which is good to rtol


class GasEquation(Equation):
    """A cell is T, p and the mass fractions, and its inputs multiply the rates of the `uncertain` reactions.

    The differential variables are the amounts n of the species that react. The algebraic ones are the sum N of all
    amounts, and t = T / T0, at which the energy is what it was. Concentrations are `density` times n, and
    dn/dt = (the sum of the reactions' changes times their rates) / density.
    """

    is_mass_action = True
    allows_single = True

    def __init__(self, gas: Gas, constant_volume: bool = False, uncertain: Sequence[int] = ()) -> None:
        self.gas, self.constant_volume = gas, constant_volume
        self.reacting = sorted({species for reaction in gas.reactions for species in reaction.changes})
        if not self.reacting:  # the solver needs at least one unknown
            self.reacting = [0]
        super().__init__(
            Graph(),
            n_states=2 + len(gas.species),
            n_inputs=len(uncertain),
            n_differential=len(self.reacting),
            n_algebraic=2,
        )
        graph, weights = self.graph, gas.weights
        self.totals = gas.elements(self.reacting)
        self.nonnegative = list(range(self.n_differential))
        self.tolerance_units = [(2 + species, AIR_WEIGHT / weights[species]) for species in self.reacting]

        # A flow code's undershoots are taken as zero, and the rest is scaled so that the mass stays what it was.
        temperature, self.pressure, *fractions = self.cell_states
        present = [larger(fraction, 0) for fraction in fractions]
        mass = graph.total(fractions)
        rescaling = mass / graph.total(present)
        self.first_fractions = [fraction * rescaling for fraction in present]
        self.first_amounts = [y * (AIR_WEIGHT / w) for y, w in zip(self.first_fractions, weights, strict=True)]
        self.first_total, self.first_t = graph.total(self.first_amounts), temperature / T0
        self.start = [*(self.first_amounts[species] for species in self.reacting), self.first_total, self.first_t]
        self.validity = smaller(smaller(temperature, self.pressure), mass)

        total, t = self.variables[-2:]
        amounts = self._all_amounts(self.variables)
        self.moles_times_t = self.first_total * self.first_t if constant_volume else total * t
        self.density = self.pressure / P0 / self.moles_times_t
        self.concentrations = [self.density * amount for amount in amounts]
        self.rates = Rates(gas, Temperature(t), self.density * total)
        multipliers = dict(zip(uncertain, self.cell_inputs, strict=True))
        self.progress = [self._progress(index) * multipliers.get(index, 1) for index in range(len(gas.reactions))]
        self.volume = self.moles_times_t * (P0 / self.pressure)
        self.slopes = [self.volume * production for production in self._by_species(self.progress)]
        self.slopes += [graph.total(amounts) - total, self._energy_missing(amounts, t, continuous=True)]

    def _all_amounts(self, variables: list[Value]) -> list[Value]:
        amounts = list(self.first_amounts)
        for species, variable in zip(self.reacting, variables, strict=False):
            amounts[species] = variable
        return amounts

    def _progress(self, index: int) -> Value:
        """The reaction's two directions are netted first, so that rounding cannot make or destroy an element."""
        reaction = self.gas.reactions[index]
        constants = self.rates.constants(reaction, self.rates.third_bodies(reaction, self.concentrations))
        forward = mass_action(constants.forward, reaction.forward_orders, self.concentrations)
        reverse = mass_action(constants.reverse, dict(reaction.products), self.concentrations)
        return constants.factor * (forward - reverse)

    def _by_species(self, of_reactions: list[Value]) -> list[Value]:
        terms = defaultdict(list)
        for reaction, value in zip(self.gas.reactions, of_reactions, strict=True):
            for species, count in reaction.changes.items():
                terms[species].append(count * value)
        return [self.graph.total(terms[species]) for species in self.reacting]

    def _energy_missing(self, amounts: list[Value], t: Value, continuous: bool) -> Value:
        """The enthalpy at the start less the one now, over R T0. At constant volume, the same of the internal energy.

        Within a solve it is `continuous`, since a jump would leave some mixtures with no temperature at all.
        """

        def energy(amounts: list[Value], t: Value) -> Value:
            enthalpy = Mixture(self.gas, amounts).enthalpy(Temperature(t), continuous)
            return enthalpy - self.graph.total(amounts) * t if self.constant_volume else enthalpy

        return energy(self.first_amounts, self.first_t) - energy(amounts, t)

    def states(self, variables: list[Value]) -> list[Value]:
        amounts, t = self._all_amounts(variables), variables[-1]
        for _ in range(NEWTON_STEPS):
            missing = self._energy_missing(amounts, t, continuous=False)
            t = t - missing / gradients(self.graph, [missing], [t])[0][0]
        pressure = self.pressure
        if self.constant_volume:
            pressure = pressure * (self.graph.total(amounts) * t / self.moles_times_t)
        fractions, weights = list(self.first_fractions), self.gas.weights  # an inert species keeps its own exactly
        for species in self.reacting:
            fractions[species] = amounts[species] * (weights[species] / AIR_WEIGHT)
        return [t * T0, pressure, *fractions]

    def _slopes_of_production(self) -> dict[int, dict[int, list[Value]]]:
        """For each reacting species, the terms of its production's derivative at a fixed density.

        They are by position: each species' concentration, then the total concentration, and then t.
        """
        reactions = self.gas.reactions
        direct = [*self.concentrations, self.rates.total]
        # A third body is a sum of concentrations. It is differentiated once, and the chain rule applied below.
        sums = {body.number: body for body in (self.rates.third_bodies(r, self.concentrations) for r in reactions)}
        bodies = [body for number, body in sums.items() if number not in {value.number for value in direct}]
        first_body = len(direct) + 1
        of_bodies = gradients(self.graph, bodies, direct)
        of_rates = gradients(self.graph, self.progress, [*direct, self.rates.at.t, *bodies])

        terms: dict[int, dict[int, list[Value]]] = {species: defaultdict(list) for species in self.reacting}
        for reaction, gradient in zip(reactions, of_rates, strict=True):
            for position in [position for position in gradient if position >= first_body]:
                by_body = gradient.pop(position)
                for inner, efficiency in of_bodies[position - first_body].items():
                    gradient[inner] = efficiency * by_body + gradient.get(inner, 0)
            for species, count in reaction.changes.items():
                for position, slope in gradient.items():
                    terms[species][position].append(count * slope)
        return terms

    def jacobian(self) -> list[Gradient]:
        """Exact. Each rate is differentiated at a fixed density, and the density's own part is added to the sums."""
        graph, size = self.graph, self.n_differential
        by_total, by_t = size, size + 1  # columns
        total_position, t_position = len(self.concentrations), len(self.concentrations) + 1
        terms = self._slopes_of_production()
        amounts = [*self._all_amounts(self.variables), self.variables[by_total]]
        column_of = {species: column for column, species in enumerate(self.reacting)} | {total_position: by_total}
        rows = []
        for species, slope in zip(self.reacting, self.slopes, strict=False):
            sums_by = {position: graph.total(own) for position, own in sorted(terms[species].items())}
            at_fixed_density = sums_by.pop(t_position, 0) * self.volume
            row = {column_of[position]: value for position, value in sums_by.items() if position in column_of}
            row[by_t] = at_fixed_density
            if not self.constant_volume:  # the density goes with 1 / (N t)
                by_log_density = graph.dot(sums_by.values(), [amounts[position] for position in sums_by]) - slope
                row[by_total] = row.get(by_total, 0) - by_log_density * (1 / self.variables[by_total])
                row[by_t] = row[by_t] - by_log_density * self.rates.at.inverse
            rows.append(row)
        return rows + gradients(graph, self.slopes[size:], self.variables)

"""An adiabatic ideal-gas reactor as an equation for the compiled solver. It needs no Cantera."""

from collections import defaultdict
from collections.abc import Sequence

from data_gen.chemistry.gas import P0, T0, Gas, Reaction
from data_gen.chemistry.rates import Rates, mass_action, third_bodies
from data_gen.chemistry.thermo import Mixture, Temperature
from data_gen.codegen.derivatives import Gradient, gradients
from data_gen.codegen.graph import Graph, Value, larger, smaller
from data_gen.solvers.equation import Equation

AIR_WEIGHT = 29.0  # Amounts are in kmol per this many kg, the molar mass of air, so they are near mole fractions.
NEWTON_STEPS = 2  # Newton iterations for a result's temperature. Two suffice, since the start is good to rtol.


class GasEquation(Equation):
    """An adiabatic reactor at constant pressure or volume, as a differential-algebraic system of index 1.

    A cell is T, p and the mass fractions, and its inputs multiply the rates of the `uncertain` reactions. The
    differential variables are the amounts n of the species that react. The algebraic ones are the sum N of all amounts,
    and the t = T / T0 that conserves the energy. Concentrations are `density` times n, and dn/dt = (the sum over the
    reactions of net stoichiometric coefficient times rate of progress) / density.
    """

    is_mass_action = True
    allows_single = True

    def __init__(self, gas: Gas, constant_volume: bool = False, uncertain: Sequence[int] = ()) -> None:
        self.gas, self.constant_volume = gas, constant_volume
        self.reacting = sorted({species for reaction in gas.reactions for species in reaction.changes})
        if not self.reacting:  # The solver needs at least one unknown.
            self.reacting = [0]
        super().__init__(
            Graph(),
            n_states=2 + len(gas.species),
            n_inputs=len(uncertain),
            n_differential=len(self.reacting),
            n_algebraic=2,
        )
        graph, weights = self.graph, gas.weights
        self.invariants = gas.elements(self.reacting)
        self.nonnegative = list(range(self.n_differential))
        self.tolerance_units = [(2 + species, AIR_WEIGHT / weights[species]) for species in self.reacting]

        # A flow solver's negative mass fractions are clipped to zero, and the others rescaled to conserve mass.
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
        self.multipliers = [multipliers.get(index, graph.value(1)) for index in range(len(gas.reactions))]
        self.progress = self._progress(self.concentrations, self.rates.total)
        self.volume = self.moles_times_t * (P0 / self.pressure)
        self.slopes = [self.volume * production for production in self._by_species(self.progress)]
        self.slopes += self._constraints(self.variables)

    def slopes_near(self, near: list[Value], lagged: list[Value]) -> list[Value]:
        """Return the slopes at a nearby state, with frozen rate constants and a linear correction for temperature."""
        total, t = near[-2], self.variables[-1]
        moles_times_t = self.moles_times_t if self.constant_volume else total * t
        density = self.pressure / P0 / moles_times_t
        progress = self._progress([density * amount for amount in self._all_amounts(near)], density * total)
        volume, warming = moles_times_t * (P0 / self.pressure), near[-1] - t
        productions = zip(self._by_species(progress), lagged, strict=False)
        return [volume * production + by_t * warming for production, by_t in productions] + self._constraints(near)

    def _constraints(self, variables: list[Value]) -> list[Value]:
        amounts, (total, t) = self._all_amounts(variables), variables[-2:]
        return [self.graph.total(amounts) - total, self._energy_residual(amounts, t, continuous=True)]

    def _all_amounts(self, variables: list[Value]) -> list[Value]:
        amounts = list(self.first_amounts)
        for species, variable in zip(self.reacting, variables, strict=False):
            amounts[species] = variable
        return amounts

    def _progress(self, concentrations: list[Value], total: Value) -> list[Value]:
        """Return each reaction's net rate of progress at these concentrations, with the rate constants at `variables`.

        The forward and reverse rates are netted first, so that rounding cannot create or destroy an element.
        """
        progress = []
        for reaction, multiplier in zip(self.gas.reactions, self.multipliers, strict=True):
            if reaction.kind == "three_body":
                bodies = third_bodies(reaction, concentrations, total)
            else:  # The third bodies are part of the frozen rate constant.
                bodies = third_bodies(reaction, self.concentrations, self.rates.total)
            constants = self.rates.constants(reaction, bodies)
            forward = mass_action(constants.forward, reaction.forward_orders, concentrations)
            reverse = mass_action(constants.reverse, dict(reaction.products), concentrations)
            progress.append(constants.factor * (forward - reverse) * multiplier)
        return progress

    def _by_species(self, of_reactions: list[Value]) -> list[Value]:
        terms = defaultdict(list)
        for reaction, value in zip(self.gas.reactions, of_reactions, strict=True):
            for species, count in reaction.changes.items():
                terms[species].append(count * value)
        return [self.graph.total(terms[species]) for species in self.reacting]

    def _energy_residual(self, amounts: list[Value], t: Value, continuous: bool) -> Value:
        """Return the initial enthalpy minus the present one over R T0, or at constant volume the internal energy's.

        Within a solve the energy is made `continuous` in T, since a jump would leave some mixtures with no temperature.
        """

        def energy(amounts: list[Value], t: Value) -> Value:
            enthalpy = Mixture(self.gas, amounts).enthalpy(Temperature(t), continuous)
            return enthalpy - self.graph.total(amounts) * t if self.constant_volume else enthalpy

        return energy(self.first_amounts, self.first_t) - energy(amounts, t)

    def states(self, variables: list[Value]) -> list[Value]:
        """Convert the variables back to T, p and mass fractions, refining T by Newton's method to conserve energy."""
        amounts, t = self._all_amounts(variables), variables[-1]
        for _ in range(NEWTON_STEPS):
            missing = self._energy_residual(amounts, t, continuous=False)
            t = t - missing / gradients(self.graph, [missing], [t])[0][0]
        pressure = self.pressure
        if self.constant_volume:
            pressure = pressure * (self.graph.total(amounts) * t / self.moles_times_t)
        fractions, weights = list(self.first_fractions), self.gas.weights  # An inert species stays exactly as it is.
        for species in self.reacting:
            fractions[species] = amounts[species] * (weights[species] / AIR_WEIGHT)
        return [t * T0, pressure, *fractions]

    def _rate_gradients(self) -> tuple[list[Gradient], list[Value]]:
        """Return each rate's gradient at a fixed density, with respect to the concentrations, their sum, and t.

        The second result is d(rate) / d(log density) - 2 rate for each reaction, which is zero for a bimolecular one.
        """
        reactions = self.gas.reactions
        direct = [*self.concentrations, self.rates.total]
        # A third body is a sum of concentrations. It is differentiated once, and the chain rule applied below.
        sums = {body.number: body for body in (third_bodies(r, self.concentrations, direct[-1]) for r in reactions)}
        bodies = [body for number, body in sums.items() if number not in {value.number for value in direct}]
        arguments, t_position = [*direct, self.rates.at.t, *bodies], len(direct)
        of_bodies = gradients(self.graph, bodies, direct)
        of_rates, excesses = gradients(self.graph, self.progress, arguments), []
        for reaction, rate, gradient in zip(reactions, self.progress, of_rates, strict=True):
            terms = [slope * arguments[position] for position, slope in gradient.items() if position != t_position]
            excesses.append(self.graph.value(0) if _is_bimolecular(reaction) else self.graph.total(terms) - 2 * rate)
            for position in [position for position in gradient if position > t_position]:
                by_body = gradient.pop(position)
                for inner, efficiency in of_bodies[position - t_position - 1].items():
                    gradient[inner] = efficiency * by_body + gradient.get(inner, 0)
        return of_rates, excesses

    def jacobian(self) -> list[Gradient]:
        """Return the exact Jacobian, by differentiating each rate at a fixed density and adding the density's part."""
        graph, size = self.graph, self.n_differential
        by_total, by_t = size, size + 1  # These are the columns of N and t.
        total_position, t_position = len(self.concentrations), len(self.concentrations) + 1
        of_rates, excesses = self._rate_gradients()
        terms: dict[int, dict[int, list[Value]]] = {species: defaultdict(list) for species in self.reacting}
        for reaction, gradient in zip(self.gas.reactions, of_rates, strict=True):
            for species, count in reaction.changes.items():
                for position, slope in gradient.items():
                    terms[species][position].append(count * slope)

        column_of = {species: column for column, species in enumerate(self.reacting)} | {total_position: by_total}
        rows = []
        for species, slope, excess in zip(self.reacting, self.slopes, self._by_species(excesses), strict=False):
            sums_by = {position: graph.total(own) for position, own in sorted(terms[species].items())}
            row = {column_of[position]: value for position, value in sums_by.items() if position in column_of}
            row[by_t] = sums_by.get(t_position, 0) * self.volume
            if not self.constant_volume:  # The density is proportional to 1 / (N t).
                by_log_density = slope + self.volume * excess
                row[by_total] = row.get(by_total, 0) - by_log_density * (1 / self.variables[by_total])
                row[by_t] = row[by_t] - by_log_density * self.rates.at.inverse
            rows.append(row)
        return rows + gradients(graph, self.slopes[size:], self.variables)


def _is_bimolecular(reaction: Reaction) -> bool:
    """Return whether a reaction's rate is proportional to the square of the density in both directions."""
    is_plain = reaction.kind == "elementary" and all(order in (1, 2) for order in reaction.forward_orders.values())
    reverse_order = sum(count for _, count in reaction.products) if reaction.reversible else 2
    has_whole_products = all(count % 1 == 0 for _, count in reaction.products)
    return is_plain and has_whole_products and sum(reaction.forward_orders.values()) == reverse_order == 2

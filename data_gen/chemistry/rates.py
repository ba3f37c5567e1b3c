"""A mechanism's rate laws as expression graphs. Concentrations are in units of C0, so every rate is in 1/s."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

from data_gen.chemistry.gas import C0, P0, T0, Arrhenius, Gas, Reaction
from data_gen.chemistry.thermo import Temperature, potential
from data_gen.codegen.graph import Value, exp, if_less, larger, log, smaller

LN10 = math.log(10)  # This converts decimal logarithms to natural ones.
TINY = 1e-30  # A logarithm's argument is clipped to this, which float32 still holds as a normal number.
LOG_ZERO = -1000.0  # This stands for log(0). It is finite, so that sums and differences of it are not NaN.
EXHAUSTED = 1e-12  # Below this concentration, in C0, a fractional order turns into first order to stay smooth.


@dataclass(frozen=True)
class RateConstants:
    """The parts of a rate of progress, factor * (forward * product of reactants - reverse * product of products)."""

    forward: Value
    reverse: Value
    factor: Value


class Rates:
    """The rate constants of a gas's reactions at one temperature and total concentration."""

    def __init__(self, gas: Gas, at: Temperature, total: Value) -> None:
        self.gas, self.at, self.total, self.graph = gas, at, total, at.graph
        self.log_pressure = log(total * at.t)  # This is log(p / P0).
        self.potentials = [potential(species, at) for species in gas.species]

    def constants(self, reaction: Reaction, bodies: Value) -> RateConstants:
        """Return a reaction's rate constants, given the effective concentration of third `bodies`."""
        order = sum(reaction.forward_orders.values())
        factor = self.graph.value(-1 if reaction.rate.factor < 0 else 1)
        log_forward = self._log_arrhenius(reaction.rate, order + 1 if reaction.kind == "three_body" else order)
        if reaction.kind == "three_body":
            factor *= bodies
        elif reaction.kind in ("falloff", "activated"):
            factor *= self._pressure_factor(reaction, bodies)
        elif reaction.kind == "plog":
            log_forward += self._log_plog(reaction)
        elif reaction.kind == "chebyshev":
            log_forward += self._log_chebyshev(reaction)
        if not reaction.reversible:
            return RateConstants(exp(log_forward), self.graph.value(0), factor)
        # By detailed balance, the reverse constant is the forward one times exp(the gain in chemical potential / R T).
        gains = [count * self.potentials[species] for species, count in reaction.changes.items()]
        return RateConstants(exp(log_forward), exp(sum(gains, log_forward)), factor)

    def _log_arrhenius(self, rate: Arrhenius, order: float = 1) -> Value:
        """Return log |k| = log |A| + b log T - E / T, with k multiplied by C0^(order - 1) for our units."""
        size = math.log(abs(rate.factor)) if rate.factor else LOG_ZERO
        constant = size + rate.exponent * math.log(T0) + (order - 1) * math.log(C0)
        return constant + rate.exponent * self.at.log - rate.activation / T0 * self.at.inverse

    def _pressure_factor(self, reaction: Reaction, bodies: Value) -> Value:
        """Return F P / (1 + P) for a fall-off reaction, or F / (1 + P) for a chemically activated one.

        P = k_0 M / k_inf is the reduced pressure. The factor multiplies `rate`, which is k_inf or k_0 respectively.
        """
        assert reaction.other_limit
        low, high = reaction.other_limit, reaction.rate
        if reaction.kind == "activated":
            low, high = high, low
        ratio = Arrhenius(
            factor=abs(low.factor / high.factor) if high.factor else 1,
            exponent=low.exponent - high.exponent,
            activation=low.activation - high.activation,
        )
        log_reduced = self._log_arrhenius(ratio, 2) + log(larger(bodies, TINY))
        fraction = 1 / (1 + exp(log_reduced if reaction.kind == "activated" else -log_reduced))
        return fraction * self._broadening(reaction, log_reduced)

    def _broadening(self, reaction: Reaction, log_reduced: Value) -> Value:
        """Return the broadening factor F in the form of Troe, Tsang or SRI. Lindemann's form has F = 1."""
        at = self.at
        if reaction.sri:  # F = d T^e (a exp(-b / T) + exp(-T / c))^(1 / (1 + log10(P)^2))
            a, b, c, d, e = reaction.sri
            base = larger(a * exp(-b / T0 * at.inverse) + self._decay(c), TINY)
            return d * T0**e * exp(e * at.log + log(base) / (1 + (log_reduced / LN10) ** 2))
        if reaction.troe:  # F_c = (1 - a) exp(-T / T3) + a exp(-T / T1) + exp(-T2 / T)
            a, t3, t1, t2 = reaction.troe
            centre = (1 - a) * self._decay(t3) + a * self._decay(t1)
            if t2:
                centre += exp(-t2 / T0 * at.inverse)
        elif reaction.tsang:
            centre = reaction.tsang[0] + reaction.tsang[1] * T0 * at.t
        else:
            return self.graph.value(1)
        # In decimal logarithms, log F = log F_c / (1 + (x / (n - 0.14 x))^2), where x = log P - 0.4 - 0.67 log F_c and
        # n = 0.75 - 1.27 log F_c. The logarithms below are natural ones.
        log_centre = log(larger(centre, TINY))
        shifted = log_reduced - 0.4 * LN10 - 0.67 * log_centre
        width = 0.75 * LN10 - 1.27 * log_centre - 0.14 * shifted
        return exp(log_centre * width**2 / (width**2 + shifted**2))

    def _decay(self, temperature: float) -> Value:
        """Return exp(-T / temperature). Mechanisms switch such a term off or on with a tiny or a huge temperature."""
        if abs(temperature) < 1e-3:
            return self.graph.value(0)
        return self.graph.value(1) if abs(temperature) > 1e20 else exp(-T0 / temperature * self.at.t)

    def _log_plog(self, reaction: Reaction) -> Value:
        """Return log k of a PLOG reaction, which is linear in log p between the levels and constant beyond them."""
        logs = [self._log_sum(level.terms) for level in reaction.levels]
        edges = [math.log(level.pressure / P0) for level in reaction.levels]
        value = logs[0]
        for upper in range(1, len(logs)):
            low, high = edges[upper - 1], edges[upper]
            passed = smaller((self.log_pressure - low) / (high - low), 1)
            value = if_less(low, self.log_pressure, logs[upper - 1] + passed * (logs[upper] - logs[upper - 1]), value)
        return value

    def _log_sum(self, terms: list[Arrhenius]) -> Value:
        logs = [self._log_arrhenius(term) for term in terms]
        if len(logs) == 1:
            return logs[0]
        largest = reduce(larger, logs)
        scaled = [math.copysign(1, term.factor) * exp(own - largest) for term, own in zip(terms, logs, strict=True)]
        return largest + log(larger(self.graph.total(scaled), TINY))

    def _log_chebyshev(self, reaction: Reaction) -> Value:
        """Return log k, where log10 k = sum a_ij T_i(x) T_j(y), and x and y are 1 / T and log p mapped to [-1, 1]."""
        assert reaction.chebyshev
        fit = reaction.chebyshev
        cold, hot = (T0 / temperature for temperature in fit.temperatures)
        low, high = (math.log(pressure / P0) for pressure in fit.pressures)
        of_t = _chebyshev_polynomials((2 * self.at.inverse - (cold + hot)) / (hot - cold), len(fit.coefficients))
        of_p = _chebyshev_polynomials((2 * self.log_pressure - (low + high)) / (high - low), len(fit.coefficients[0]))
        return LN10 * self.graph.dot([self.graph.dot(row, of_p) for row in fit.coefficients], of_t)


def _chebyshev_polynomials(x: Value, count: int) -> list[Value]:
    polynomials = [x.graph.value(1), x]
    while len(polynomials) < count:
        polynomials.append(2 * x * polynomials[-1] - polynomials[-2])
    return polynomials[:count]


def third_bodies(reaction: Reaction, concentrations: Sequence[Value], total: Value) -> Value:
    extra = [(value - reaction.efficiency) * concentrations[species] for species, value in reaction.efficiencies]
    return total.graph.total([reaction.efficiency * total, *extra])


def mass_action(constant: Value, orders: dict[int, float], concentrations: Sequence[Value]) -> Value:
    """Return the rate constant times each concentration raised to its reaction order."""
    molecules, leftovers = mass_action_factors(orders, concentrations)
    return math.prod([*(concentrations[species] for species in molecules), *leftovers], start=constant)


def mass_action_factors(orders: dict[int, float], concentrations: Sequence[Value]) -> tuple[list[int], list[Value]]:
    """Return the species whose concentrations multiply a rate, and the further factors of fractional orders.

    An order n that is no positive integer gives c (c + EXHAUSTED)^(n - 1). That equals c^n except for the last traces,
    and it has a finite slope at zero, where the reaction stops whatever n is.
    """
    molecules, leftovers = [], []
    for species, order in orders.items():
        if order >= 1 and order % 1 == 0:
            molecules += [species] * int(order)
        else:
            molecules.append(species)
            leftovers.append(exp((order - 1) * log(larger(concentrations[species], 0) + EXHAUSTED)))
    return molecules, leftovers

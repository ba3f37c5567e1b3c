"""NASA's polynomials, as values of a graph. With the coefficients a_0 to a_8 of a piece,

    c_p / R = a_0 / T^2 + a_1 / T + a_2 + a_3 T + a_4 T^2 + a_5 T^3 + a_6 T^4,

h / R is its integral over T plus a_7, and s / R is the integral of c_p / (R T) plus a_8. Here the temperature is
t = T / T0, and each quantity is a vector of weights on POWERS of t, which keeps the terms near one in float32.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from data_gen.chemistry.gas import P0, T0, Gas, Piece, Species
from data_gen.codegen.derivatives import gradients
from data_gen.codegen.graph import Graph, Operand, Value, if_less, log

POWERS = ("1", "1/t^2", "1/t", "log(t)/t", "log(t)", "t", "t^2", "t^3", "t^4", "t^5")
_RISING = ("t", "t^2", "t^3", "t^4", "t^5")


class Temperature:
    """The scaled temperature t = T / T0, and the functions of it in which log rates and polynomials are linear."""

    def __init__(self, t: Value) -> None:
        self.graph, self.t = t.graph, t
        self.log, self.inverse = log(t), 1 / t
        square = t * t
        self.powers = [t.graph.value(1), self.inverse * self.inverse, self.inverse, self.log * self.inverse, self.log]
        self.powers += [t, square, square * t, square * square, square * square * t]

    def piecewise(self, starts: Sequence[float], weights: Sequence[Iterable[Operand]]) -> Value:
        """Evaluate a piecewise polynomial. Each piece holds above its start in kelvin, and the first one below too."""
        pieces = []
        for own in weights:
            terms = (power * weight for weight, power in zip(own, self.powers, strict=True))
            pieces.append(sum(terms, self.graph.value(0)))
        value = pieces[0]
        for start, piece in zip(starts[1:], pieces[1:], strict=True):
            value = if_less(start / T0, self.t, piece, value)
        return value

    def slope(self, value: Value) -> Value:
        """Return a value's derivative with respect to t. The derivative of h / (R T0) is c_p / R."""
        return gradients(self.graph, [value], [self.t])[0].get(0, self.graph.value(0))


def _weights(terms: dict[str, float]) -> np.ndarray:
    return np.array([terms.get(power, 0.0) for power in POWERS])


def enthalpy_weights(piece: Piece) -> np.ndarray:
    """Return the weights of h / (R T0), where h / R = -a_0 / T + a_1 log(T) + a_2 T + ... + a_6 T^5 / 5 + a_7."""
    a = piece.coefficients
    rising = {_RISING[n]: a[2 + n] * T0**n / (n + 1) for n in range(5)}
    return _weights({"1/t": -a[0] / T0**2, "log(t)": a[1] / T0, "1": (a[7] + a[1] * np.log(T0)) / T0} | rising)


def gibbs_weights(piece: Piece) -> np.ndarray:
    """Return the weights of the Gibbs energy g / (R T) = h / (R T) - s / R.

    The entropy is s / R = -a_0 / (2 T^2) - a_1 / T + a_2 log(T) + a_3 T + a_4 T^2 / 2 + ... + a_6 T^4 / 4 + a_8.
    """
    a = piece.coefficients
    terms = {
        "1/t^2": -a[0] / (2 * T0**2),
        "1/t": (a[7] + a[1] * (1 + np.log(T0))) / T0,
        "log(t)/t": a[1] / T0,
        "1": a[2] * (1 - np.log(T0)) - a[8],
        "log(t)": -a[2],
    }
    return _weights(terms | {_RISING[n - 1]: -a[2 + n] * T0**n / (n * (n + 1)) for n in range(1, 5)})


def starts_of(species: Species) -> tuple[float, ...]:
    return (0.0, *(piece.start for piece in species.thermo[1:]))


def enthalpy(species: Species, at: Temperature) -> Value:
    """Return a species' molar enthalpy h / (R T0)."""
    return at.piecewise(starts_of(species), [enthalpy_weights(piece) for piece in species.thermo])


def potential(species: Species, at: Temperature) -> Value:
    """Return a species' chemical potential over R T at the concentration C0, at which its pressure is P0 t."""
    to_c0 = _weights({"1": np.log(P0 / species.reference_pressure), "log(t)": 1})
    return at.piecewise(starts_of(species), [gibbs_weights(piece) + to_c0 for piece in species.thermo])


class Mixture:
    """A mixture's enthalpy polynomial, summed over the species once so that it is cheap at any temperature."""

    def __init__(self, gas: Gas, amounts: Sequence[Value], moles_per_amount: np.ndarray | None = None) -> None:
        self.graph, self.gas, self.amounts = amounts[0].graph, gas, amounts
        self.moles_per_amount = np.ones(len(amounts)) if moles_per_amount is None else moles_per_amount
        self.groups: dict[tuple[float, ...], list[int]] = defaultdict(list)  # Species are grouped by temperature range.
        for index, species in enumerate(gas.species):
            self.groups[starts_of(species)].append(index)

    def enthalpy(self, at: Temperature, continuous: bool = False) -> Value:
        """Return H / (R T0). Published pieces jump a little where they meet, and `continuous` removes those jumps."""
        return self.graph.total(at.piecewise(starts, self._summed(starts, continuous)) for starts in self.groups)

    def sums(self) -> list[Value]:
        """Return the sums over the amounts through which alone `enthalpy` depends on them."""
        pieces = [piece for starts in self.groups for piece in self._summed(starts, continuous=False)]
        weights = [weight for piece in pieces for weight in piece]
        # The graph moves minus signs outwards, so later nodes use the sum itself and not its negation.
        unsigned = [-weight if weight.node.operation == "negate" else weight for weight in weights]
        return list({value.number: value for value in unsigned if value.constant is None}.values())

    def _summed(self, starts: tuple[float, ...], continuous: bool) -> list[list[Value]]:
        """Return the weight of each power in each piece, summed over the species whose pieces have these starts."""
        members = self.groups[starts]
        weights = np.array([[enthalpy_weights(piece) for piece in self.gas.species[index].thermo] for index in members])
        if continuous:
            for piece, start in enumerate(starts[1:], start=1):
                powers = [value.constant for value in Temperature(self.graph.value(start / T0)).powers]
                jumps = (weights[:, piece] - weights[:, piece - 1]) @ powers
                weights[:, piece, 0] -= jumps
        weights *= self.moles_per_amount[members, None, None]
        amounts = [self.amounts[index] for index in members]
        return [[self.graph.dot(column, amounts) for column in piece] for piece in weights.transpose(1, 2, 0)]


class HeatContent:
    """A mixture's enthalpy and heat capacity, both over R, from which a stepper finds its temperature after a step.

    The `amounts` are mass fractions. Only the `sums` depend on them, so Newton's method takes those once.
    """

    def __init__(self, gas: Gas) -> None:
        self.graph = Graph()
        self.amounts, self.temperature = self.graph.leaves("amounts", len(gas.species)), self.graph.leaf("temperature")
        mixture = Mixture(gas, self.amounts, 1 / gas.weights)
        at = Temperature(self.temperature / T0)
        over_t0 = mixture.enthalpy(at)
        self.sums = mixture.sums()
        self.enthalpy, self.capacity = T0 * over_t0, at.slope(over_t0)

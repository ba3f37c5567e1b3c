"""NASA's polynomials, as values of a graph. With the coefficients a_0 to a_8 of a piece,

    c_p / R = a_0 / T^2 + a_1 / T + a_2 + a_3 T + a_4 T^2 + a_5 T^3 + a_6 T^4,

h / R is its integral over T plus a_7, and s / R is the integral of c_p / (R T) plus a_8. Here the temperature is
t = T / T0, and each quantity is a vector of weights on POWERS of t, which keeps the terms near one in float32.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from data_gen.chemistry.gas import P0, T0, Gas, Piece, Species
from data_gen.codegen.graph import Operand, Value, if_less, log

POWERS = ("1", "1/t^2", "1/t", "log(t)/t", "log(t)", "t", "t^2", "t^3", "t^4", "t^5")
_RISING = ("t", "t^2", "t^3", "t^4", "t^5")


class Temperature:
    """t = T / T0, and the functions of it that rates and polynomials are linear in."""

    def __init__(self, t: Value) -> None:
        self.graph, self.t, self.log, self.inverse = t.graph, t, log(t), 1 / t
        square = t * t
        self.powers = [t.graph.value(1), self.inverse * self.inverse, self.inverse, self.log * self.inverse, self.log]
        self.powers += [t, square, square * t, square * square, square * square * t]

    def piecewise(self, starts: Sequence[float], weights: Sequence[Iterable[Operand]]) -> Value:
        """Each piece's weights hold above its start, in kelvin, and the first piece's below that too."""
        pieces = [sum((x * w for w, x in zip(own, self.powers, strict=True)), self.graph.value(0)) for own in weights]
        value = pieces[0]
        for start, piece in zip(starts[1:], pieces[1:], strict=True):
            value = if_less(start / T0, self.t, piece, value)
        return value


def _weights(terms: dict[str, float]) -> np.ndarray:
    return np.array([terms.get(power, 0.0) for power in POWERS])


def capacity_weights(piece: Piece) -> np.ndarray:
    """c_p / R"""
    a = piece.coefficients
    rising = {_RISING[n - 1]: a[2 + n] * T0**n for n in range(1, 5)}
    return _weights({"1/t^2": a[0] / T0**2, "1/t": a[1] / T0, "1": a[2]} | rising)


def enthalpy_weights(piece: Piece) -> np.ndarray:
    """h / (R T0)"""
    a = piece.coefficients
    rising = {_RISING[n]: a[2 + n] * T0**n / (n + 1) for n in range(5)}
    return _weights({"1/t": -a[0] / T0**2, "log(t)": a[1] / T0, "1": (a[7] + a[1] * np.log(T0)) / T0} | rising)


def gibbs_weights(piece: Piece) -> np.ndarray:
    """g / (R T) = h / (R T) - s / R"""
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


def potential(species: Species, at: Temperature) -> Value:
    """The chemical potential over R T at the concentration C0, whose pressure is P0 t."""
    to_c0 = _weights({"1": np.log(P0 / species.reference_pressure), "log(t)": 1})
    return at.piecewise(starts_of(species), [gibbs_weights(piece) + to_c0 for piece in species.thermo])


class Mixture:
    """The sums of the species' weights over given amounts, which are then cheap to take at any temperature."""

    def __init__(self, gas: Gas, amounts: Sequence[Value]) -> None:
        self.graph = amounts[0].graph
        self.groups: dict[tuple[float, ...], list[tuple[Species, Value]]] = defaultdict(list)
        for species, amount in zip(gas.species, amounts, strict=True):
            self.groups[starts_of(species)].append((species, amount))

    def enthalpy(self, at: Temperature, continuous: bool = False) -> Value:
        """H / (R T0). Published pieces jump a little where they meet; `continuous` shifts each to meet the last."""
        return self.graph.total(at.piecewise(starts, self._summed(starts, continuous)) for starts in self.groups)

    def _summed(self, starts: tuple[float, ...], continuous: bool) -> list[list[Value]]:
        members = self.groups[starts]
        weights = np.array([[enthalpy_weights(piece) for piece in species.thermo] for species, _ in members])
        for piece, start in enumerate(starts[1:] if continuous else (), start=1):
            powers = [value.constant for value in Temperature(self.graph.value(start / T0)).powers]
            weights[:, piece, 0] -= (weights[:, piece] - weights[:, piece - 1]) @ powers
        amounts = [amount for _, amount in members]
        return [[self.graph.dot(column, amounts) for column in piece] for piece in weights.transpose(1, 2, 0)]

"""Batched ETDRK4 (Cox and Matthews 2002) for u_t = L u + D N(u) on a periodic grid."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

CONTOUR_POINTS = 32  # The trapezoidal rule on a circle converges exponentially, so this many points reach rounding.


@dataclass(frozen=True)
class Semilinear:
    """The equation u_t = L u + D N(u), with L and D given at the wave numbers of a real FFT, for all fields or each."""

    linear: np.ndarray
    derivative: np.ndarray
    nonlinear: Callable[[np.ndarray], np.ndarray]
    coefficients: dict[float, list[np.ndarray]] = field(default_factory=dict)  # It caches the last step length's.


def etdrk4(equation: Semilinear, initial: np.ndarray, times: np.ndarray, max_step: float) -> np.ndarray:
    """Integrate `initial` (N, points) from times[0], and return the fields (N, T, points) in the same precision.

    Each interval between two times is cut into equal steps no longer than `max_step`.
    """
    from scipy import fft  # A file that defines a PDE beside an ODE must load where SciPy is not installed.

    points = initial.shape[-1]
    spectrum = fft.rfft(initial)
    fields = np.empty((len(initial), len(times), points), initial.dtype)
    fields[:, 0] = initial
    u = initial.copy()  # `nonlinear` may modify its argument.

    def forcing(stage: np.ndarray) -> np.ndarray:
        return fft.rfft(equation.nonlinear(fft.irfft(stage, points)))

    last_step = math.nan
    for index, interval in enumerate(np.diff(times), start=1):
        steps = max(1, math.ceil(interval / max_step - 1e-9))
        if not math.isclose(interval / steps, last_step, rel_tol=1e-12):
            last_step = interval / steps
            if last_step not in equation.coefficients:
                equation.coefficients.clear()
                equation.coefficients[last_step] = _coefficients(equation, last_step)
            whole, half, q, f1, f2, f3 = (c.astype(spectrum.dtype) for c in equation.coefficients[last_step])
        # With E = exp(h L) and N the forcing, the stages are a = E^(1/2) u + q N(u), b = E^(1/2) u + q N(a) and
        # c = E^(1/2) a + q (2 N(b) - N(u)). The step ends at E u + f1 N(u) + f2 (N(a) + N(b)) + f3 N(c).
        for _ in range(steps):
            at_start = fft.rfft(equation.nonlinear(u))
            drifted = half * spectrum
            a = drifted + q * at_start
            at_a = forcing(a)
            at_b = forcing(drifted + q * at_a)
            at_c = forcing(half * a + q * (2 * at_b - at_start))
            spectrum = whole * spectrum + f1 * at_start + f2 * (at_a + at_b) + f3 * at_c
            u = fft.irfft(spectrum, points)
        fields[:, index] = u
    return fields


def _coefficients(equation: Semilinear, step: float) -> list[np.ndarray]:
    """Return E, E^(1/2), q, f1, f2 and f3, by contour integrals that avoid cancellation (Kassam and Trefethen 2005)."""
    exponent = step * equation.linear
    z = exponent[..., None] + np.exp(2j * np.pi * (np.arange(CONTOUR_POINTS) + 0.5) / CONTOUR_POINTS)
    growth = np.exp(z)
    weights = (
        (np.exp(z / 2) - 1) / z,
        (-4 - z + growth * (4 - 3 * z + z**2)) / z**3,
        2 * (2 + z + growth * (z - 2)) / z**3,
        (-4 - 3 * z - z**2 + growth * (4 - z)) / z**3,
    )
    return [np.exp(exponent), np.exp(exponent / 2), *(step * equation.derivative * w.mean(-1) for w in weights)]

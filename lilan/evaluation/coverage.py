"""Compare a surrogate's error estimates with its true errors."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

MAX_DOTS = 4000  # The scatter plot draws this many predictions at most, since more would only overlap.
CAPTION = (
    "With each prediction, the surrogate can give an error estimate, which its error stays below 95 % of the "
    "time. With tolerance=, the solver answers wherever that estimate is larger."
)
LABELS = {
    "prediction_error": "error of a prediction, median",
    "bound_coverage": "fraction of the predictions within their error estimate (95 %)",
    "bound_ratio": "median error estimate over median error",
    "out_of_range": "fraction of the predictions that count as out of range",
}


@dataclass(frozen=True)
class CoverageCheck:
    """The true error and the error estimate of each prediction. An estimate is infinite out of range."""

    errors: np.ndarray
    estimates: np.ndarray

    def metrics(self, split: str) -> dict[str, float]:
        """Return the coverage among the predictions in range, since an infinite estimate would flatter it."""
        inside = np.isfinite(self.estimates)
        values = {"out_of_range": 1 - inside.mean()}
        if inside.any():
            errors, estimates = self.errors[inside], self.estimates[inside]
            values["prediction_error"] = np.median(errors)
            values["bound_coverage"] = np.mean(errors <= estimates)
            values["bound_ratio"] = np.median(estimates) / max(np.median(errors), 1e-16)
        return {f"{split}/{name}": float(value) for name, value in values.items()}

    def figure(self) -> Figure:
        """Draw the errors against their estimates, and the rates of fallbacks and misses against the tolerance."""
        figure = Figure(figsize=(11, 3.8), layout="constrained")
        pairs, rates = figure.subplots(1, 2)
        shown = np.random.default_rng(0).permutation(len(self.errors))[:MAX_DOTS]
        pairs.loglog(self.estimates[shown], self.errors[shown].clip(1e-10), ".", markersize=2, alpha=0.4)
        pairs.axline((1, 1), (10, 10), color="black", linewidth=1)
        pairs.set(xlabel="error estimate (95 %)", ylabel="error", title="Below the line, the estimate holds")

        finite = self.estimates[np.isfinite(self.estimates) & (self.estimates > 0)]
        tolerances = np.geomspace(np.quantile(finite, 0.05), finite.max(), 60) if len(finite) else np.ones(1)
        handed, missed = np.transpose([self._fallback_and_miss_rates(tolerance) for tolerance in tolerances])
        rates.semilogx(tolerances, 100 * handed, label="handed to the solver")
        rates.semilogx(tolerances, 100 * missed, label="missed, of those with a larger error")
        rates.set(xlabel="tolerance", ylabel="% of predictions", title="What a tolerance costs, and what it misses")
        rates.grid(alpha=0.3)
        rates.legend(fontsize="small")
        return figure

    def _fallback_and_miss_rates(self, tolerance: float) -> tuple[float, float]:
        handed, bad = self.estimates > tolerance, self.errors > tolerance
        return handed.mean(), float(np.mean(~handed[bad])) if bad.sum() >= 10 else np.nan

"""How a bound compares with the true errors."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

MOST_DOTS = 4000
CAPTION = (
    "With each prediction, the surrogate can give an error estimate, which its error stays below 95 % of the "
    "time. With tolerance=, the solver answers wherever that estimate is larger."
)
LABELS = {
    "prediction_error": "error of a prediction, median",
    "bound_coverage": "share of the predictions within their error estimate (95 %)",
    "bound_ratio": "median error estimate over median error",
    "out_of_range": "share of the predictions that count as out of range",
}


@dataclass(frozen=True)
class CoverageCheck:
    """One error and one bound for each prediction."""

    errors: np.ndarray
    bounds: np.ndarray

    def metrics(self, split: str) -> dict[str, float]:
        """Of the predictions that are in range: an infinite bound would flatter them."""
        inside = np.isfinite(self.bounds)
        values = {"out_of_range": 1 - inside.mean()}
        if inside.any():
            errors, bounds = self.errors[inside], self.bounds[inside]
            values["prediction_error"] = np.median(errors)
            values["bound_coverage"] = np.mean(errors <= bounds)
            values["bound_ratio"] = np.median(bounds) / max(np.median(errors), 1e-16)
        return {f"{split}/{name}": float(value) for name, value in values.items()}

    def figure(self) -> Figure:
        figure = Figure(figsize=(11, 3.8), layout="constrained")
        pairs, shares = figure.subplots(1, 2)
        shown = np.random.default_rng(0).permutation(len(self.errors))[:MOST_DOTS]
        pairs.loglog(self.bounds[shown], self.errors[shown].clip(1e-10), ".", markersize=2, alpha=0.4)
        pairs.axline((1, 1), (10, 10), color="black", linewidth=1)
        pairs.set(xlabel="error estimate (95 %)", ylabel="error", title="Below the line, the estimate holds")

        finite = self.bounds[np.isfinite(self.bounds) & (self.bounds > 0)]
        tolerances = np.geomspace(np.quantile(finite, 0.05), finite.max(), 60) if len(finite) else np.ones(1)
        handed, missed = np.transpose([self._shares(tolerance) for tolerance in tolerances])
        shares.semilogx(tolerances, 100 * handed, label="handed to the solver")
        shares.semilogx(tolerances, 100 * missed, label="missed, of those with a larger error")
        shares.set(xlabel="tolerance", ylabel="% of predictions", title="What a tolerance costs, and what it misses")
        shares.grid(alpha=0.3)
        shares.legend(fontsize="small")
        return figure

    def _shares(self, tolerance: float) -> tuple[float, float]:
        handed, bad = self.bounds > tolerance, self.errors > tolerance
        return handed.mean(), float(np.mean(~handed[bad])) if bad.sum() >= 10 else np.nan

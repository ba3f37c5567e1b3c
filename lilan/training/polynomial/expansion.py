"""Fit the polynomial of nets/polynomial.py to trajectories: PCA, then a sparse polynomial of each component's score."""

import numpy as np
import torch
from jaxtyping import Float
from scipy.interpolate import make_interp_spline
from torch import Tensor

from lilan.nets.architecture import POLYNOMIAL, Architecture, PolynomialSizes
from lilan.nets.model import Model
from lilan.scaling.spec import Scaling
from lilan.training.polynomial.ridge import fit_noisy
from lilan.training.polynomial.terms import factors_of, select_terms

MAX_COMPONENTS = 256  # More principal components than this mean moving fronts, which no polynomial can follow.
MIN_RANGE = 1e-5  # Features are of order 1, so one that varies by less than this is only rounding, and is ignored.
ROUNDING = 1e-13  # A component with less than this fraction of the first one's size is only rounding.
NEGLIGIBLE = 0.1  # Components are dropped if all they explain is below this fraction of the leave-one-out error.
OnGrid = Float[Tensor, "run grid output"]


class Expansion:
    """The principal components of some runs with polynomials of their scores, from which models of any size are cut."""

    def __init__(
        self,
        scaling: Scaling,
        features: Tensor,
        grid: np.ndarray,
        targets: OnGrid,
        weights: Tensor,
        is_noisy: bool = False,
    ) -> None:
        """Fit the scaled outputs `targets` at the times of `grid`. `weights` make their errors comparable."""
        self.scaling, self.scaled_times = scaling, scaling.time.scaled(grid)
        low, high = features.aminmax(dim=0)
        self.centres, self.gains = (low + high) / 2, torch.where(high - low > MIN_RANGE, 2 / (high - low), 0)
        self.mean = targets.mean(dim=0)
        scores, directions = _principal_components(((targets - self.mean) * weights).flatten(1))
        self.directions = directions.unflatten(1, self.mean.shape) / weights
        self.fits = (fit_noisy if is_noisy else select_terms)((features - self.centres) * self.gains, scores)

    @property
    def error(self) -> float:
        """The root mean square of the weighted leave-one-out errors of the outputs."""
        return float((self.fits.errors.amin(dim=0).sum() / self.mean.numel()).sqrt())

    @property
    def full_size(self) -> tuple[int, int]:
        """The numbers of terms and of components beyond which the model gets no more accurate."""
        errors = self.fits.errors.amin(dim=0)
        benefits = (self.fits.errors[0] - errors).flip(0).cumsum(0).flip(0)  # Each sums those from that component on.
        return len(self.fits.terms), max(1, int((benefits > NEGLIGIBLE**2 * errors.sum()).sum()))

    def model(self, terms: int, components: int, spline_degree: int, single_precision: bool = False) -> Model:
        """Return the model with at most this many terms, and with this many components."""
        components = min(components, len(self.directions))
        loads = self.fits.loads(self.fits.best_sizes(terms)[:components])
        kept = self.fits.terms[: len(loads)]
        factors, values = factors_of(kept), torch.cat([self.mean[None], self.directions[:components]])
        spline = make_interp_spline(self.scaled_times, values.numpy(), spline_degree, axis=1)
        sizes = PolynomialSizes(
            terms=len(kept),
            degree=max(1, int(np.max(kept))),
            interactions=factors.shape[1],
            components=components,
            times=len(self.scaled_times),
            spline_degree=spline_degree,
        )
        counts = {"n_features": self.scaling.n_features, "n_outputs": self.scaling.n_outputs, "width": 1, "latent": 1}
        architecture = Architecture(method=POLYNOMIAL, polynomial=sizes, single_precision=single_precision, **counts)
        model = Model(architecture, self.scaling, torch.float64)
        fitted = {"centres": self.centres, "gains": self.gains, "factors": factors, "loads": loads}
        fitted |= {"basis": torch.from_numpy(spline.c).transpose(0, 1), "knots": torch.from_numpy(spline.t)}
        model.network.load_state_dict(fitted)
        return model.eval()


def _principal_components(values: Float[Tensor, "run value"]) -> tuple[Tensor, Tensor]:
    """Return the scores (run, component) and the directions (component, value) of centred values."""
    if min(values.shape) > 2 * MAX_COMPONENTS:  # A randomised SVD is several times as quick as a complete one.
        sketch = torch.randn(values.shape[1], MAX_COMPONENTS + 32, dtype=values.dtype, generator=torch.Generator())
        left = torch.linalg.qr(values @ torch.linalg.qr(values.T @ torch.linalg.qr(values @ sketch)[0])[0])[0]
        _, singular, directions = torch.linalg.svd(left.T @ values, full_matrices=False)
    else:
        _, singular, directions = torch.linalg.svd(values, full_matrices=False)
    directions = directions[: int((singular > ROUNDING * singular[0]).sum().clamp(1, MAX_COMPONENTS))]
    return values @ directions.T, directions

"""The domain of a surrogate: the inputs that it will accept."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from data_gen.sets.dataset import Header
from data_gen.sets.sampling import towards_faces
from lilan.scaling.choose import ScalingChoices, input_scales, joint_region
from lilan.scaling.constraints import Constraints
from lilan.scaling.in_distribution import Ellipsoid
from lilan.scaling.small_network import SmallNetwork
from lilan.scaling.spec import InputScale, input_features
from lilan.transforms.failures import fit_failures

FACE_FRACTION = 0.3  # About this fraction of sampled inputs lies on a face of the box, where a network errs most.


@dataclass(frozen=True)
class Domain:
    """The inputs' scales, their joint distribution and the failure region. A `Scaling` stores the same fields."""

    inputs: list[InputScale]
    in_distribution: list[Ellipsoid]
    constraints: Constraints | None
    failures: SmallNetwork | None = None

    @classmethod
    def of(cls, header: Header, inputs: np.ndarray, choices: ScalingChoices) -> "Domain":
        """Find the domain from the inputs of the training runs, and from those of the runs that failed."""
        if isinstance(choices.inputs, dict):
            constant = {name: kind for name, kind in choices.inputs.items() if name not in header.signal_names}
            choices = choices.model_copy(update={"inputs": constant})
        scales = input_scales(header, inputs, choices, header.input_names)
        domain = cls(scales, [], None) if header.signal_names else cls(scales, *joint_region(header, scales, inputs))
        if not (header.failed and scales):
            return domain
        return replace(domain, failures=fit_failures(domain.features(inputs), domain.features(np.array(header.failed))))

    def features(self, inputs: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(input_features(self.inputs, inputs))

    def towards_neighbours(self, inputs: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Move each row nearly halfway to the nearest row of another group. It keeps its choices."""
        features = self.features(inputs)
        distances = torch.cdist(features, features, compute_mode="donot_use_mm_for_euclid_dist")
        distances[torch.from_numpy(groups[:, None] == groups)] = torch.inf
        nearest = inputs[distances.argmin(dim=1).numpy()]
        moved = self._unwarped(0.6 * self._warped(inputs) + 0.4 * self._warped(nearest))
        return np.where([scale.options > 0 for scale in self.inputs], inputs, moved)

    def sample(self, real: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw up to `count` inputs from all over the domain of the `real` ones, leaving out those that would fail."""
        options = np.array([scale.options for scale in self.inputs])
        low, high = self._warped(np.transpose([(scale.low, scale.high) for scale in self.inputs]))
        if self.in_distribution:  # the inputs depend on each other, as the differences of real ones do
            centres, ahead, behind = self._warped(real)[rng.integers(len(real), size=(3, count))]
            values = (centres + rng.uniform(0, 0.6, (count, 1)) * (ahead - behind)).clip(low, high)
        else:
            n_ranges = max(1, np.sum((np.ptp(real, axis=0) > 0) & (options == 0)))
            values = low + towards_ends(rng.random((count, len(low))), FACE_FRACTION / n_ranges) * (high - low)
        values = np.where(np.ptp(real, axis=0) > 0, self._unwarped(values), real[0])
        values = np.where(options > 0, rng.integers(options.clip(1), size=values.shape), values)
        if self.failures is None:
            return values
        odds = self.failures(input_features(self.inputs, values))
        return values[odds <= max(0, np.quantile(odds, 0.1))]

    def _warped(self, inputs: np.ndarray) -> np.ndarray:
        return np.where([scale.log for scale in self.inputs], np.log(inputs.clip(1e-300)), inputs)

    def _unwarped(self, values: np.ndarray) -> np.ndarray:
        is_log = np.array([scale.log for scale in self.inputs])
        return np.where(is_log, np.exp(values * is_log), values)


def towards_ends(fractions: np.ndarray, end_fraction: float) -> np.ndarray:
    """Move uniform fractions towards 0 and 1, where a network errs most, and put `end_fraction` of them there."""
    return towards_faces(((fractions - end_fraction / 2) / (1 - end_fraction)).clip(0, 1))

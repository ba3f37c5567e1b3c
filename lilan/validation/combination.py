"""Choose a candidate model for each group of outputs. docs/models.md describes the rules."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from lilan.scaling.spec import Invariant
from lilan.validation.selection import Comparison

# A further model must divide some group's error by the factor by which it multiplies the work of a prediction, but by
# at least the first of these, since two models cost more than their multiply-adds. The second always suffices, since a
# network can be a thousand times the work of a polynomial, and still be the only model that follows a front.
LEAST_GAIN, SUFFICIENT_GAIN = 1.25, 2.0
NEGLIGIBLE = 1e-6  # No further model is added to lower an error that is below this, in the measure of the selection.
Rows = np.ndarray | slice


def output_groups(state_outputs: np.ndarray, invariants: Iterable[Invariant]) -> np.ndarray:
    """Number each output's group. Outputs share one if an invariant ties them, directly or through others.

    `state_outputs` gives the number of the output that each of the inner model's states belongs to.
    """
    is_tied = np.eye(state_outputs.max() + 1, dtype=bool)
    for invariant in invariants:
        own = state_outputs[np.flatnonzero(invariant.weights)]
        is_tied[own[0], own] = True
    return connected_components(is_tied, directed=False)[1]


@dataclass(frozen=True)
class GroupComparison:
    """A comparison of the candidates in each group of outputs. `groups` numbers the group of each of its outputs."""

    whole: Comparison
    groups: np.ndarray

    def scores(self, rows: Rows = slice(None)) -> np.ndarray:
        """Return the score (candidate, group) on these runs."""
        return np.column_stack([self._of_group(group).scores(rows) for group in range(self.groups.max() + 1)])

    def owners(self, rows: Rows = slice(None)) -> np.ndarray:
        """Return the candidate that is to predict each group, judging by these runs.

        This is stepwise selection. It starts from the best single candidate, adds each other one that repays its work,
        and then drops each one that no longer does. A group goes to the most accurate of those that remain.
        """
        scores, kept = self.scores(rows), [self.whole.best(rows)]
        if scores.shape[1] == 1:
            return np.array(kept)
        for place in np.argsort(self.whole.scores(rows)).tolist():
            if place not in kept and self._repays(place, kept, scores, rows):
                kept.append(place)
        for place in sorted(kept, key=self.whole.work.__getitem__, reverse=True):
            others = [other for other in kept if other != place]
            if others and not self._repays(place, others, scores, rows):
                kept = others
        return np.array(kept)[scores[kept].argmin(axis=0)]

    def combined(self, owners: np.ndarray) -> Comparison:
        """Return a comparison whose only candidate predicts each group by its owner."""
        errors = np.take_along_axis(self.whole.errors, owners[self.groups][None, None], axis=0)
        return replace(self.whole, errors=errors, work=[sum(self.whole.work[place] for place in set(owners))])

    def _repays(self, place: int, others: Sequence[int], scores: np.ndarray, rows: Rows) -> bool:
        """Return whether a candidate beats all the others in some group, beyond a tie and by enough for its work."""
        work = self.whole.work
        needed = np.clip(1 + work[place] / sum(work[other] for other in others), LEAST_GAIN, SUFFICIENT_GAIN)
        rivals = np.array(others)[scores[others].argmin(axis=0)]
        for group in np.flatnonzero(scores[others].min(axis=0) > needed * scores[place].clip(NEGLIGIBLE)).tolist():
            own = self._of_group(group)
            pair = replace(own, errors=own.errors[[rivals[group], place]], work=[0, 1])  # The rival wins a tie.
            if pair.best(rows) == 1:
                return True
        return False

    def _of_group(self, group: int) -> Comparison:
        return replace(self.whole, errors=self.whole.errors[:, :, self.groups == group])

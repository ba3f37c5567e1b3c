"""The bound and the check of familiar values, as C."""

from collections.abc import Sequence

import numpy as np

from lilan.native.emitter import Emitter, apply, apply_with_time
from lilan.native.networks import Stages
from lilan.scaling.error_measure import PREFIX, ErrorEstimate
from lilan.scaling.in_distribution import Ellipsoid


def error_network_stages(error_estimate: ErrorEstimate, n_features: int, emitter: Emitter) -> Stages:
    """From `features` to `context`, and from that and `time` to the logarithm `factor`."""
    layers = emitter.perceptron(PREFIX.rstrip("."), [n_features + 1, *error_estimate.widths, 1], timed=True)
    return Stages(
        error_estimate.widths[0], apply(layers[:1], "features", "context"), apply_with_time(layers, "context", "factor")
    )


def distribution_check(ellipsoids: Sequence[Ellipsoid], emitter: Emitter) -> str:
    """A call that gives the mask of the lanes whose `traits` lie in none of the ellipsoids."""
    if not ellipsoids:
        return "(ivec){0}"
    centres = emitter.table([one.centre for one in ellipsoids])
    axes = emitter.table(np.concatenate([row for one in ellipsoids for row in one.axes]))
    return f"unfamiliar({len(ellipsoids)}, {len(ellipsoids[0].centre)}, {centres}, {axes}, traits)"

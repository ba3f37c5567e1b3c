"""What whole.c.jinja needs for a surrogate's layout."""

from typing import Any

import numpy as np

from lilan.native.emitter import Emitter, small_network
from lilan.native.source import WIDEST_VECTOR
from lilan.native.trajectories.pca import pca_values
from lilan.scaling.layout import END_SLACK, LEAST_LOG_SHARE, Layout

SCRATCH_VALUES = 16_384  # of the network's states, that wait on the stack to be expanded


def whole_values(layout: Layout, emitter: Emitter, embeds_bases: bool) -> dict[str, Any]:
    return pca_values(layout, emitter, embeds_bases) | {
        "end_time_network": layout.end_time_network and small_network(layout.end_time_network, emitter),
        "points": scratch_points(layout),
        "end_slack": END_SLACK,
        "least_log_share": LEAST_LOG_SHARE,
    }


def scratch_points(layout: Layout) -> int:
    return WIDEST_VECTOR * int(np.clip(SCRATCH_VALUES // (WIDEST_VECTOR * layout.n_inner), 1, 16))

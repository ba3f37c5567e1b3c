"""Draw a field on the nodes of its mesh."""

import numpy as np
from matplotlib.figure import FigureBase

MAX_NODES = 20_000  # At most this many nodes are drawn, which already fill a panel. More would only slow the report.
PANEL_AREA = 24_000  # The dots of a panel cover this many square points in all, so that they just touch.


def draw_on_nodes(
    row: FigureBase, nodes: np.ndarray, times: np.ndarray | None, truth: np.ndarray, predicted: np.ndarray, label: str
) -> None:
    """Draw a field (T, n_values), its prediction and its error, at the time of the largest error if it has times.

    Each node is a dot, since the cells are not known and a triangulation would fill the mesh's holes.
    """
    worst = int(np.abs(predicted - truth).max(axis=1).argmax())
    shown = np.sort(np.random.default_rng(0).permutation(len(nodes))[:MAX_NODES])
    nodes, truth, predicted = nodes[shown][:, np.ptp(nodes, axis=0) > 0], truth[worst, shown], predicted[worst, shown]
    title, errors = label if times is None else f"{label} at t = {times[worst]:.4g}", predicted - truth
    if nodes.shape[1] == 1:
        order = nodes[:, 0].argsort()
        values, differences = row.subplots(1, 2)
        values.plot(nodes[order, 0], truth[order], label="truth")
        values.plot(nodes[order, 0], predicted[order], "--", label="prediction")
        differences.plot(nodes[order, 0], errors[order])
        values.set(title=title, xlabel="position")
        differences.set(title="Error", xlabel="position")
        values.legend(fontsize="small")
        return

    limit, colours = np.abs(errors).max(), {"cmap": "viridis", "vmin": truth.min(), "vmax": truth.max()}
    pictures = [(title, truth, colours), ("Prediction", predicted, colours)]
    pictures.append(("Error", errors, {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}))
    is_solid = nodes.shape[1] == 3
    panels = row.subplots(1, 3, subplot_kw={"projection": "3d"} if is_solid else None)
    for axes, (heading, field, style) in zip(panels, pictures, strict=True):
        dots = axes.scatter(
            *nodes.T, c=field, s=min(PANEL_AREA / len(nodes), 60), linewidths=0, rasterized=True, **style
        )
        row.colorbar(dots, ax=axes)
        axes.set_title(heading)
        if not is_solid and np.ptp(nodes, axis=0).min() > np.ptp(nodes, axis=0).max() / 4:
            axes.set_aspect("equal")  # A long, thin mesh is stretched to fill the panel instead.

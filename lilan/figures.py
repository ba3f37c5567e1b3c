"""Helpers for all of lilan's figures. None uses pyplot, so drawing one needs no screen and keeps no state."""

import io
import warnings
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from data_gen.base.arrays import divide_up
from data_gen.importers.headers import stated_unit
from lilan.scaling.spec import TimeScale

MAX_TIME_LABELS = 5  # A logarithmic time axis has at most this many labels besides zero, so that they do not overlap.


class ShownFigure(Figure):
    """A figure that a notebook displays whether or not pyplot has been used there."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure, dpi: int = 90) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # glyphs that the font lacks, or nothing positive on a log axis
        figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def plain(text: str, most: int = 40) -> str:
    """Shorten and escape a name for Matplotlib, which takes $ for mathematics and hides labels that start with _."""
    shortened = text if len(text) <= most else f"{text[: most - 1]}\u2026"
    escaped = shortened.replace("$", r"\$")
    return f" {escaped}" if text.startswith("_") else escaped


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit and not stated_unit(name)[1] else name


def time_axis(axes: Axes, time: TimeScale, units: Mapping[str, str], span: tuple[float, float] | None = None) -> None:
    """Set up a time axis in the scale in which the network sees time, over the trained times or a `span`."""
    if time.kind == "log" and time.start > 0:
        axes.set_xscale("log")
    elif time.kind == "log" and time.start == 0:
        axes.set_xscale("symlog", linthresh=time.delta, linscale=0.5)
        decades = np.arange(np.ceil(np.log10(time.delta)) + 1, np.log10(time.end) + 1e-9)
        if len(decades) > MAX_TIME_LABELS:
            axes.set_xticks([0, *10 ** decades[:: divide_up(len(decades), MAX_TIME_LABELS)]])
    axes.set_xlim(span or (time.start, time.end))
    axes.set_xlabel(plain(with_unit("time", units.get("time"))))

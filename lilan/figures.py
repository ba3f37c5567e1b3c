"""What all of lilan's figures share. None goes through pyplot, so drawing one needs no screen and keeps no state."""

import io
import warnings

from matplotlib.figure import Figure


class ShownFigure(Figure):
    """A notebook shows it whether or not pyplot has been used there."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure, dpi: int = 90) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # glyphs that the font lacks, or nothing positive on a log axis
        figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def plain(text: str, most: int = 40) -> str:
    """A user's name for Matplotlib, which takes dollar signs for mathematics and hides labels that start with _."""
    shortened = text if len(text) <= most else f"{text[: most - 1]}\u2026"
    escaped = shortened.replace("$", r"\$")
    return f" {escaped}" if text.startswith("_") else escaped

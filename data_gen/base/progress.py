"""Progress bars, in a terminal, a notebook or a log."""

import sys
from typing import Any

from tqdm import tqdm


def is_in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def can_redraw() -> bool:
    """Return whether a progress bar can overwrite itself. In a log file, every update would be a new line."""
    return sys.stderr.isatty() or is_in_notebook()


def progress_bar(title: str | None, total: int | None, done: int = 0, unit: str = "") -> tqdm:
    """Return a progress bar, which is hidden if it has no title, and in a log prints a line every ten seconds."""
    # A notebook shows standard error in red. Its widgets would need an extension, and are lost when it is saved.
    place: dict[str, Any] = {"file": sys.stdout, "ncols": 100} if is_in_notebook() else {}
    interval = 0.2 if can_redraw() else 10
    return tqdm(desc=title, total=total, initial=done, unit=unit, mininterval=interval, disable=title is None, **place)

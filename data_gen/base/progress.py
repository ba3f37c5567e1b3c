"""Progress bars, in a terminal, a notebook or a log."""

import sys
from typing import Any

from tqdm import tqdm


def is_in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def can_redraw() -> bool:
    """Whether a bar can take the place of the last one. In a log each would be a line."""
    return sys.stderr.isatty() or is_in_notebook()


def progress_bar(title: str | None, total: int | None, done: int = 0, unit: str = "") -> tqdm:
    """Without a title it shows nothing, and in a log a line every ten seconds."""
    # A notebook paints standard error as a fault. Its widgets would need an extension, and are lost when it is saved.
    place: dict[str, Any] = {"file": sys.stdout, "ncols": 100} if is_in_notebook() else {}
    interval = 0.2 if can_redraw() else 10
    return tqdm(desc=title, total=total, initial=done, unit=unit, mininterval=interval, disable=title is None, **place)

"""Print the progress messages of a job or an analysis."""

import logging
import sys


class _ToStdout(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warning = record.levelno >= logging.WARNING
        stream, text = sys.stderr if warning else sys.stdout, "warning: " * warning + record.getMessage()
        encoding = getattr(stream, "encoding", None) or "utf-8"  # A redirected stream on Windows has no Greek letters.
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


_HANDLER = _ToStdout()  # There is only one, so two threads that both add it do not print each line twice.


def show_progress() -> None:
    """Print the "lilan" logger's messages, unless the caller has given it a handler."""
    logger = logging.getLogger("lilan")
    if not logger.handlers:
        logger.addHandler(_HANDLER)
        logger.setLevel(logger.level or logging.INFO)
        logger.propagate = False

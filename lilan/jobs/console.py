"""Progress messages."""

import logging
import sys


class _ToStdout(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warning = record.levelno >= logging.WARNING
        print("warning: " * warning + record.getMessage(), file=sys.stderr if warning else sys.stdout, flush=True)


def show_progress() -> None:
    """Print the "lilan" logger's messages, unless the caller has given it a handler."""
    logger = logging.getLogger("lilan")
    if not logger.handlers:
        logger.addHandler(_ToStdout())
        logger.setLevel(logger.level or logging.INFO)
        logger.propagate = False

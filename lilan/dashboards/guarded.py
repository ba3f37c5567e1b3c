"""A guard that keeps a dashboard from costing a run its result, or from holding it up for long."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Self

from data_gen.base.errors import first_line
from lilan.dashboards.base import Dashboard

CALL_SECONDS = 10  # A dashboard is given up if logging takes longer, since training waits for it.
ENDING_SECONDS = 15  # Sending the result and closing may together take this long, which allows for a small upload.


class Guarded(Dashboard):
    """A dashboard whose calls each run in a thread. After one fails or times out, the run warns and goes on."""

    def __init__(self, board: Dashboard) -> None:
        self.board, self.has_failed, self.is_stuck, self.seconds_left = board, False, False, float(ENDING_SECONDS)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        """Close the dashboard with the job's outcome, so that jobs never merge into one run and a crash shows."""
        if not self.is_stuck:
            self._attempt(lambda: self.board.close(error_type is not None), self.seconds_left)
        if self.has_failed:
            within(self.board.abandon, 3)

    def log(self, step: int, values: Mapping[str, float], pictures: Mapping[str, bytes]) -> None:
        if not self.has_failed:
            self._attempt(lambda: self.board.log(step, values, pictures), CALL_SECONDS)

    def conclude(self, metrics: Mapping[str, float], surrogate: Path) -> None:
        if not self.has_failed:
            self.seconds_left -= self._attempt(lambda: self.board.conclude(metrics, surrogate), self.seconds_left)

    def _attempt(self, call: Callable[[], None], seconds: float) -> float:
        """Make the call within `seconds`, warn of the first failure, and return how long the call took."""
        started = time.monotonic()
        fault = within(call, seconds)
        if fault and not self.has_failed:
            name, cause = self.board.name, first_line(fault)[:120]
            logging.getLogger("lilan").warning("%s failed (%s). %s", name, cause, self.board.remedy())
        self.has_failed |= fault is not None
        self.is_stuck |= isinstance(fault, TimeoutError)
        return time.monotonic() - started


def within(call: Callable[[], object], seconds: float) -> BaseException | None:
    """Run the call in a thread, and return what it raised, a TimeoutError if it outlasts `seconds`, or else None."""
    outcome: list[BaseException | None] = []

    def run() -> None:
        try:
            call()
            outcome.append(None)
        except BaseException as error:  # W&B can raise SystemExit.
            outcome.append(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    thread.join(max(seconds, 0.1))
    return outcome[0] if outcome else TimeoutError("it did not answer in time")

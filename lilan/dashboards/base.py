"""What every dashboard takes."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path


class Dashboard:
    @property
    def name(self) -> str:
        return type(self).__name__

    def log(self, step: int, values: Mapping[str, float], pictures: Mapping[str, bytes]) -> None:
        """At each validation. Pictures are PNG."""

    def conclude(self, metrics: Mapping[str, float], surrogate: Path) -> None:
        self.log(int(metrics["steps"]), {key: value for key, value in metrics.items() if key.startswith("test/")}, {})

    def close(self, failed: bool) -> None:
        pass

    def abandon(self) -> None:
        """After a failure, whether or not `close` has been called or has returned."""

    def remedy(self) -> str:
        """After a failure."""
        return "The run goes on without it, and history.csv has every figure."


@contextmanager
def closing(board: Dashboard) -> Iterator[Dashboard]:
    """It is closed with the job's outcome, so jobs never merge into one run and a crash shows as a crash."""
    try:
        yield board
    except BaseException:
        with suppress(Exception):  # the job's own error is the one to show
            board.close(failed=True)
        raise
    board.close(failed=False)

"""The interface of a dashboard."""

from collections.abc import Mapping
from pathlib import Path


class Dashboard:
    """A destination for a run's curves, pictures and result. By default each call does nothing."""

    @property
    def name(self) -> str:
        return type(self).__name__

    def log(self, step: int, values: Mapping[str, float], pictures: Mapping[str, bytes]) -> None:
        """Record the values and the PNG pictures of one validation."""

    def conclude(self, metrics: Mapping[str, float], surrogate: Path) -> None:
        self.log(int(metrics["steps"]), {key: value for key, value in metrics.items() if key.startswith("test/")}, {})

    def close(self, failed: bool) -> None:
        """Finish the dashboard's run, and mark it as failed or as successful."""

    def abandon(self) -> None:
        """Release what is still held after a failure, whether or not `close` has been called or has returned."""

    def remedy(self) -> str:
        """Return the sentence that tells the user what to do after this dashboard has failed."""
        return "The run goes on without it, and history.csv has every figure."

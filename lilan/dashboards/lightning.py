"""A user's Lightning logger as a dashboard."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger

from lilan.dashboards.base import Dashboard


class LightningLogger(Dashboard):
    """A dashboard that sends a logger the config and the test metrics. The Trainer itself sends each validation."""

    def __init__(self, logger: Logger, flat_config: dict[str, Any]) -> None:
        self.logger = logger
        logger.log_hyperparams(flat_config)

    def conclude(self, metrics: Mapping[str, float], surrogate: Path) -> None:
        tested = {key: value for key, value in metrics.items() if key.startswith("test/")}
        self.logger.log_metrics(tested, int(metrics["steps"]))

    def close(self, failed: bool) -> None:
        self.logger.finalize("failed" if failed else "success")

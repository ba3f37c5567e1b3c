"""A Lightning logger. The Trainer gives it each validation, and this the config and the test's result."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger

from lilan.dashboards.base import Dashboard


class LightningLogger(Dashboard):
    def __init__(self, logger: Logger, flat_config: dict[str, Any]) -> None:
        self.logger = logger
        logger.log_hyperparams(flat_config)

    def conclude(self, metrics: Mapping[str, float], surrogate: Path) -> None:
        tested = {key: value for key, value in metrics.items() if key.startswith("test/")}
        self.logger.log_metrics(tested, int(metrics["steps"]))

    def close(self, failed: bool) -> None:
        self.logger.finalize("failed" if failed else "success")

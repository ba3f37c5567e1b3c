"""Reach hparams.target_error by attempts that grow, until one meets it on validation data or the time is spent."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from lilan.jobs.settings import Settings
from lilan.training.settings import TARGET_MARGIN

log = logging.getLogger("lilan")
# Level 0 is the configured size of run. Each further level multiplies the width and the steps by the first two
# factors, and is expected to multiply the time and the accuracy by the last two.
WIDTH, STEPS, COST, GAIN = 1.3, 2.3, 3.0, 2.8
FIRST_LEVEL, LAST_LEVEL = -2.0, 6.0  # The first attempt costs a ninth of the configured run, so it is a cheap probe.
MIN_RISE, MAX_RISE = 0.5, 2.5  # In levels. A smaller rise gains too little, and a larger one trusts GAIN too far.
STALL_RATIO = 0.9  # An attempt whose error exceeds this fraction of the previous one's has gained nothing.
OVERFIT = 1.2  # More trajectories help once the validation loss exceeds the training loss by this factor.


@dataclass(frozen=True)
class Attempt:
    """The outcome of one attempt at a target error."""

    last_validation: Mapping[str, float]
    error: float  # This is the relative error on validation data.
    seconds: float
    stopped: bool  # A callback or trainer.max_time stopped it before its last step.

    @property
    def overfits(self) -> bool:
        last = self.last_validation
        return last["val/loss"] > OVERFIT * last.get("train/loss", math.inf)


def seek(settings: Settings, attempt: Callable[[Settings], Attempt], has_fixed_runs: bool = False) -> list[Attempt]:
    """Call `attempt` with growing settings, and return the outcomes. A resumed job repeats the same calls.

    A job that `has_fixed_runs` cannot make more of them, so it gives up once a larger network no longer helps.
    """
    target, budget = settings.hparams.target_error or 0.0, 60 * settings.hparams.target_minutes
    can_solve = settings.problem.name != "data" and settings.data.path is None and not has_fixed_runs
    level, trajectories = FIRST_LEVEL, settings.data.train
    attempts: list[Attempt] = []
    while True:
        last = attempt(_grown(settings, level, trajectories))
        attempts.append(last)
        log.info("Attempt %d: validation error %.2e, for a target of %.2e.", len(attempts), last.error, target)
        if last.error <= TARGET_MARGIN * target or last.stopped:
            return attempts
        if has_fixed_runs and len(attempts) > 1 and last.error > STALL_RATIO * attempts[-2].error:
            return attempts
        left = budget - sum(one.seconds for one in attempts)
        needed = math.log(last.error / (0.8 * TARGET_MARGIN * target), GAIN) if math.isfinite(last.error) else MAX_RISE
        affordable = math.log(max(left, 1e-9) / max(last.seconds, 1e-3), COST)
        rise = min(max(needed, MIN_RISE), MAX_RISE, affordable, LAST_LEVEL - level)
        if rise < MIN_RISE:
            return attempts
        level += math.floor(4 * rise) / 4
        if can_solve and last.overfits:
            trajectories *= 2 ** math.ceil(rise)


def _grown(settings: Settings, level: float, trajectories: int) -> Settings:
    def scaled(value: int | None, factor: float, least: int) -> int | None:
        return value and max(min(least, value), round(value * factor**level))

    hparams, baseline = settings.hparams, settings.baseline
    sizes = {name: scaled(getattr(hparams, name), WIDTH, 4) for name in ("width", "latent", "front_width")}
    sizes |= {name: scaled(getattr(hparams, name), STEPS, 1) for name in ("steps", "epochs")}
    sizes["parameters"] = scaled(hparams.parameters, WIDTH**2, 100)
    sizes["validations"] = min(hparams.validations, scaled(hparams.validations, STEPS, 3) or 1)
    rate = hparams.learning_rate * 0.8**level  # A longer run does better at a lower rate.
    others = {"hparams.learning_rate": rate, "baseline.width": scaled(baseline.width, WIDTH, 4)}
    others["data.train"] = trajectories
    return settings.changed({f"hparams.{name}": value for name, value in sizes.items()} | others)


def verdict(metrics: Mapping[str, float]) -> str:
    """Return a sentence that says whether the target error was met."""
    error, target = metrics.get("val/measured_error", metrics["val/relative_error"]), metrics["target_error"]
    found = f"{metrics['parameters']:,.0f} parameters reach {error:.2e} on validation data"
    if error <= target:
        return f"The target of {target:.2e} is met: {found}."
    remedy = "Give more runs" if "folds" in metrics else "Raise hparams.target_minutes and add resume=true"
    return (
        f"THE TARGET OF {target:.2e} IS NOT MET: {found}, {error / target:.1f} times as much, in the best of "
        f"{metrics['attempts']:.0f} attempts. {remedy}, or ask for less."
    )

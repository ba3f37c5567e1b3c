"""hparams.target_error: attempts that grow until one meets it on validation data, or the budget is spent."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from lilan.jobs.settings import Settings

log = logging.getLogger("lilan")
# A level is a size of run. Level 0 is the configured one, and each further level multiplies by these:
WIDTH, STEPS, COST, GAIN = 1.3, 2.3, 3.0, 2.8  # the last two are what we expect, of the time and of the accuracy
FIRST_LEVEL, LAST_LEVEL = -2.0, 6.0
LEAST_RISE, MOST_RISE = 0.5, 2.5
MARGIN = 0.9  # of the target, since validation data is only a sample
LEAST_GAIN = 0.9
OVERFIT = 1.2  # validation loss over training loss, from which more trajectories help


@dataclass(frozen=True)
class Attempt:
    last_validation: Mapping[str, float]
    error: float  # on validation data
    seconds: float
    stopped: bool  # before its last step, by a callback or by trainer.max_time

    @property
    def overfits(self) -> bool:
        last = self.last_validation
        return last["val/loss"] > OVERFIT * last.get("train/loss", math.inf)


def seek(settings: Settings, attempt: Callable[[Settings], Attempt], has_all_its_runs: bool = False) -> list[Attempt]:
    """`attempt` trains the given settings. A resume repeats the same calls.

    A job that `has_all_its_runs` makes no more, and gives up once a larger network no longer helps.
    """
    target, budget = settings.hparams.target_error or 0.0, 60 * settings.hparams.target_minutes
    can_solve = settings.problem.name != "data" and settings.data.path is None and not has_all_its_runs
    level, trajectories = FIRST_LEVEL, settings.data.train
    attempts: list[Attempt] = []
    while True:
        last = attempt(_grown(settings, level, trajectories))
        attempts.append(last)
        log.info("Attempt %d: validation error %.2e, for a target of %.2e.", len(attempts), last.error, target)
        if last.error <= MARGIN * target or last.stopped:
            return attempts
        if has_all_its_runs and len(attempts) > 1 and last.error > LEAST_GAIN * attempts[-2].error:
            return attempts
        left = budget - sum(one.seconds for one in attempts)
        needed = math.log(last.error / (0.8 * MARGIN * target), GAIN) if math.isfinite(last.error) else MOST_RISE
        affordable = math.log(max(left, 1e-9) / max(last.seconds, 1e-3), COST)
        rise = min(max(needed, LEAST_RISE), MOST_RISE, affordable, LAST_LEVEL - level)
        if rise < LEAST_RISE:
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
    rate = hparams.learning_rate * 0.8**level  # a longer run does better at a lower rate
    return settings.model_copy(
        update={
            "hparams": hparams.model_copy(update=sizes | {"learning_rate": rate}),
            "baseline": baseline.model_copy(update={"width": scaled(baseline.width, WIDTH, 4)}),
            "data": settings.data.model_copy(update={"train": trajectories}),
        }
    )


def verdict(metrics: Mapping[str, float]) -> str:
    error, target = metrics["val/relative_error"], metrics["target_error"]
    found = f"{metrics['parameters']:,.0f} parameters reach {error:.2e} on validation data"
    if error <= target:
        return f"The target of {target:.2e} is met: {found}."
    remedy = "Give more runs" if "folds" in metrics else "Raise hparams.target_minutes and add resume=true"
    return (
        f"THE TARGET OF {target:.2e} IS NOT MET: {found}, {error / target:.1f} times as much, in the best of "
        f"{metrics['attempts']:.0f} attempts. {remedy}, or ask for less."
    )

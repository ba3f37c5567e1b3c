"""The division of a random simulator's held-out error into its noise and the surrogate's own error in the mean."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from data_gen.base.shapes import places_of
from data_gen.sets.dataset import DataSet, Histories
from data_gen.simulators.noise import Noise
from lilan.evaluation.outputs import RMS, with_its_unit
from lilan.evaluation.page import Page
from lilan.evaluation.verdict import GOOD, POOR
from lilan.saved.file import Metadata, Weights
from lilan.surrogate.signals.surrogate import DrivenSurrogate
from lilan.surrogate.surrogate import Surrogate
from lilan.tables import percent

# The metrics of each output are named by these prefixes, and those of all outputs, over their spreads, by these keys.
NOISE_OF, OWN_ERROR_OF = "test/noise/", "test/own_error/"
NOISE, OWN_ERROR = "test/noise_over_spread", "test/own_error_over_spread"
# The repeated runs overrule the residuals if they differ by this many of their standard errors. The pairs are few, and
# noise may have heavy tails, so the usual two would overrule too often.
SIGNIFICANT = 4
FAR_ABOVE = 4  # They also overrule above this many times the variance, which heavy tails hardly give by chance.
# Noise below this fraction of the surrogate's own error adds under 5 % to the total, and changes no advice.
SLIGHT = 0.3
MAX_VALUES = 20_000_000  # The training error is taken on this many values, which are held in memory at once.


def noise_metrics(
    metadata: Metadata, weights: Weights, data: DataSet, metrics: Mapping[str, float]
) -> dict[str, float]:
    """Return the noise and the surrogate's own error in each output that has a held-out error among the `metrics`."""
    if (noise := Noise.of(data.header.origin)) is None:
        return {}
    runs = data.read("train", slice(max(1, MAX_VALUES // int(np.prod(data.shapes["train"][1:])))))
    surrogate = (DrivenSurrogate if metadata.signal_names else Surrogate)(metadata, weights)
    options: dict[str, Any] = {"backend": "torch", "out_of_range": "ignore"}
    if isinstance(runs, Histories):
        options["signals"] = dict(
            zip(data.header.signal_names, np.nan_to_num(runs.signals).transpose(2, 0, 1), strict=True)
        )
    misses = surrogate.predict(runs.inputs, runs.filled_times, **options) - runs.states
    found, over_spread = dict[str, float](), []
    for name, columns in places_of(data.header.outputs).items():
        states = runs.states[runs.present][:, columns]
        size = float(np.abs(states).max()) or 1.0  # This is divided out, so that the squares do not overflow.
        spread = np.sqrt((states / size).var(axis=0).mean())
        if (held_out := metrics.get(f"test/{RMS}{name}")) is None or spread == 0:
            continue
        trained = np.sqrt(np.nanmean((misses[:, :, columns] / size) ** 2, axis=(1, 2)))
        parts = split_error(held_out / size, trained, np.divide(noise.deviations.get(name, []), size).tolist())
        found |= {NOISE_OF + name: size * parts[0], OWN_ERROR_OF + name: size * parts[1]}
        over_spread.append(np.divide(parts, spread))
    return found | dict(zip((NOISE, OWN_ERROR), np.mean(over_spread, axis=0).tolist(), strict=True)) if found else {}


def split_error(held_out: float, trained: np.ndarray, deviations: Sequence[float]) -> tuple[float, float]:
    """Return the noise and the surrogate's own error, whose squares add up to that of the `held_out` error.

    For a linear smoother, the noise's variance is about the product of the root mean square errors on held-out runs and
    on the training runs, each of which has its own in `trained`. That counts as noise whatever the model is too stiff
    to follow, and none of what it interpolates. So the `deviations` of repeated runs replace this estimate if they
    clearly contradict it.
    """
    by_run, squares = np.sort(trained**2), np.square(deviations)
    variance = held_out * float(np.sqrt(by_run.mean()))
    if len(squares) > 1:
        mean, margin = float(squares.mean()), SIGNIFICANT * float(squares.std(ddof=1) / len(squares) ** 0.5)
        # Few pairs may miss a rare, large deviation, so a lower estimate must also lie below the quieter runs.
        is_lower = mean + margin < variance and mean < by_run[: len(by_run) // 2].mean()
        if is_lower or mean > min(variance + margin, FAR_ABOVE * variance):
            variance = mean
    variance = min(variance, held_out**2)
    return variance**0.5, (held_out**2 - variance) ** 0.5


def noise_lines(metrics: Mapping[str, float], units: Mapping[str, str]) -> list[str]:
    """Return the sentences that tell the noise from the surrogate's own error, or none if the runs are not random."""
    if NOISE not in metrics:
        return []

    def listed(prefix: str) -> str:
        named = {key.removeprefix(prefix): value for key, value in metrics.items() if key.startswith(prefix)}
        return "; ".join(f"{name} {with_its_unit(value, name, units)}" for name, value in named.items())

    return [
        f"The simulator is random, and the test errors include its noise, which is about: {listed(NOISE_OF)}.",
        f"The surrogate's own error, from the mean of the runs, is about: {listed(OWN_ERROR_OF)}.",
    ]


def noise_advice(metrics: Mapping[str, float]) -> list[str]:
    """Return what to do about noise that matters, or nothing if there is none."""
    if NOISE not in metrics or metrics[NOISE] < SLIGHT * metrics[OWN_ERROR]:
        return []
    advice = "`predict` gives the mean, and `interval` the range in which a new run falls."
    if metrics[OWN_ERROR] > GOOD:
        advice += " For a more accurate mean, raise data.runs, or average several realisations in each run."
    return [advice]


def with_noise(page: Page, metrics: Mapping[str, float], units: Mapping[str, str]) -> Page:
    """Add the noise to a report. If it matters, judge the surrogate by its own error in place of the test error."""
    if NOISE not in metrics:
        return page
    verdict, own, noise = page.verdict, metrics[OWN_ERROR], metrics[NOISE]
    figures = {"own error, over the spread": percent(own), "noise, over the spread": percent(noise)} | verdict.figures
    verdict = replace(verdict, figures=figures, remarks=[*noise_lines(metrics, units), *verdict.remarks])
    if advice := noise_advice(metrics):
        quality = "good" if own <= GOOD else "rough" if own <= POOR else "poor"
        reason = (
            f"Its own error is about {percent(own)} of the outputs' spread. The noise of one run, which no surrogate "
            f"can predict, is about {percent(noise)}. {advice[0].replace('`', '')}"
        )
        verdict = replace(
            verdict, judgement=f"The simulator is random, and the learnt mean is {quality}.", reason=reason
        )
    labels = {
        "noise_over_spread": "the simulator's noise over the spread, mean of the outputs",
        "own_error_over_spread": "the surrogate's own error over the spread, mean of the outputs",
    }
    shown = {key: value for key, value in page.metrics.items() if not key.startswith((NOISE_OF, OWN_ERROR_OF))}
    return replace(page, verdict=verdict, metrics=shown, labels={**page.labels, **labels})

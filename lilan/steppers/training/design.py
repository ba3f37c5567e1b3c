"""Choosing a stepper's scaling from training steps."""

import numpy as np
import torch

from data_gen.base.errors import InputError
from data_gen.steps.law import StepLaw, Steps
from lilan.scaling.in_distribution import enclosing_ellipsoids
from lilan.steppers.nets.model import StepRules
from lilan.steppers.scaling import Column, Feature, Output, StepScaling

KNEE = 1e-7  # of a column's size
MARGIN = 0.1  # by which the trained range of an amount is wider than the training cells'
TRACE_RANGE = 1e-6  # a mass fraction that is in range even where training had less, or as far below zero
LEAST_FRACTION = 1e-12  # the size of a species that training never saw
SAMPLE = 8000
ELLIPSOIDS = 4
FAMILIAR = 0.999  # of a gas's training cells; the rest are the furthest perturbations


def choose_step_scaling(law: StepLaw, steps: Steps, substeps: int) -> StepScaling:
    sample = steps[:SAMPLE]
    changes = (steps.after - steps.cells[:, : law.n_states])[:, law.amounts]
    sizes = np.abs(steps.cells[:, law.amounts]).max(axis=0)
    # A solver's rounding moves even an inert species.
    changed = np.flatnonzero(np.abs(changes).max(axis=0) > 1e-13 * sizes + (1e-20 if law.gas else 0))
    if len(changed) == 0:
        raise InputError(f"no state changes within dt = {law.dt[1]:g}. Raise step.dt, or check the conditions.")
    columns = [_column(law, index, steps) for index in range(steps.cells.shape[1])]
    outputs = [Output(amount=amount) for amount in changed.tolist()]
    if not substeps:
        outputs = [_plain_output(law, amount, columns[law.first + amount], sample) for amount in changed.tolist()]

    example = sample.cells[np.argsort(sample.cells[:, 0])[len(sample) // 2]].tolist()
    unscaled = [Feature(number=0, centre=0, gain=1)]
    scaling = StepScaling(
        law=law, substeps=substeps, columns=columns, features=unscaled, outputs=outputs, example=example
    )
    raw = StepRules(scaling).start(torch.from_numpy(sample.cells), torch.from_numpy(sample.dt)).raw.numpy()
    centres, spreads = raw.mean(axis=0), raw.std(axis=0)
    varied = np.flatnonzero(spreads > 1e-4).tolist()
    features = [Feature(number=number, centre=centres[number], gain=1 / spreads[number]) for number in varied]
    return with_range_of(scaling.model_copy(update={"features": features or unscaled}), steps)


def with_range_of(scaling: StepScaling, steps: Steps) -> StepScaling:
    """The same scaling for the network, with these steps as what is in range and familiar."""
    ranges = (_column(scaling.law, index, steps) for index in range(len(scaling.columns)))
    pairs = zip(scaling.columns, ranges, strict=True)
    columns = [own.model_copy(update={"size": old.size, "knee": old.knee}) for old, own in pairs]
    in_distribution = enclosing_ellipsoids(
        steps.cells @ scaling.traits.T, ELLIPSOIDS, FAMILIAR if scaling.law.gas else 1.0
    )
    return scaling.model_copy(update={"columns": columns, "in_distribution": in_distribution})


def _column(law: StepLaw, index: int, steps: Steps) -> Column:
    values = steps.cells[:, index]
    if index < law.n_states:
        values = np.append(values, steps.after[:, index])
    low, high = float(values.min()), float(values.max())
    size = max(-low, high, LEAST_FRACTION if law.gas else 0) or 1.0
    is_amount = law.first <= index < law.n_states
    nonnegative = is_amount and low >= -1e-9 * size
    if is_amount and law.gas:
        low, high = -TRACE_RANGE, high * (1 + MARGIN) + TRACE_RANGE
    elif is_amount:
        span = high - low
        low = low - MARGIN * min(span, abs(low)) - 1e-6 * size
        high = high + MARGIN * span + 1e-6 * size
    else:
        low, high = low - 1e-3 * abs(low), high + 1e-3 * abs(high)
    return Column(low=low, high=high, size=size, knee=KNEE * size, nonnegative=nonnegative)


def _plain_output(law: StepLaw, amount: int, column: Column, sample: Steps) -> Output:
    """Changes are resolved in decades down to those of the slowest fifth of the cells."""
    before, after = sample.cells[:, law.first + amount], sample.after[:, law.first + amount]
    relative = (after - before) / (np.abs(before) + column.knee) * law.dt[1] / sample.dt
    typical = max(float(np.quantile(np.abs(relative), 0.9)), 1e-12)
    pace = float(np.clip(np.quantile(np.abs(relative), 0.2), 1e-4 * typical, 1e-1 * typical))
    return Output(amount=amount, pace=pace, spread=max(float(np.arcsinh(relative / pace).std()), 1.0))

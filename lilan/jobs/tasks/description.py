"""Describe a surrogate: in the metadata of its file, and in the lines that a job logs before it trains."""

import logging
from typing import Any

import numpy as np

from data_gen.base.errors import listing
from data_gen.chemistry.delays import MANY, default_delay_doubt
from data_gen.sets.dataset import SPLITS
from lilan.evaluation.input_survey import survey_inputs
from lilan.nets.model import Model
from lilan.saved.file import DELAY_DOUBT, Metadata
from lilan.scaling.describe import describe, describe_front, describe_unenforced
from lilan.scaling.fronts import each_trajectory, front_of_data, unresolved
from lilan.scaling.invariants import unenforced_invariants
from lilan.transforms.training_data import TrainingData, TransformedData

log = logging.getLogger("lilan")


def surrogate_metadata(data: TrainingData, model: Model, origin: dict[str, Any], has_default_delay: bool) -> Metadata:
    """Return the metadata of a model. With `has_default_delay`, it is of a reacting gas whose front nobody named."""
    header, scaling, design = data.selection.header, model.scaling, None
    if isinstance(data, TransformedData):
        origin = origin | {"trained_on": [split for split in SPLITS if data.trains_on(split)]}
    if not header.input_bounds:
        test = None if data.trains_on("test") else data.dataset.inputs("test")
        design = survey_inputs(header, data.dataset.inputs("train"), test, data.selection.sample)
    if not (data.has_signals or header.is_steady or header.grid or (data.layout and data.layout.decodes_fields)):
        # The report, `front_time` and inference all share this one definition of the front.
        front = scaling.front or front_of_data(header, data.sample)
        scaling = scaling.model_copy(update={"front": front})
        if has_default_delay and (doubt := default_delay_doubt(front, each_trajectory(data.sample))):
            origin = origin | {DELAY_DOUBT: doubt}
    return Metadata(
        architecture=model.architecture,
        scaling=scaling,
        input_names=header.input_names,
        state_names=data.header.state_names,
        times=header.times[data.selection.hparams.skip_times :].tolist(),
        units=header.units,
        choices=header.choices,
        layout=data.layout,
        domain=header.grid.domain if header.grid else None,
        origin=origin,
        input_design=design,
        is_steady=header.is_steady,
        scalars=header.scalars,
    )


def describe_data(data: TrainingData, metadata: Metadata) -> list[str]:
    """Log the warnings about the training data, and return lines that describe its scaling and its folds."""
    names, scaling, doubt = metadata.state_names, metadata.scaling, metadata.origin.get(DELAY_DOUBT)
    cautions = [None if data.has_signals else unresolved(data.sample, names), doubt]
    for caution in filter(None, [*cautions, *(metadata.input_design.cautions() if metadata.input_design else ())]):
        log.warning(caution)
    lines = describe(scaling, metadata.input_names, names, metadata.layout, metadata.is_steady)
    if data.config.scaling.totals == "auto" and not (metadata.has_fields or data.has_signals):
        sums = unenforced_invariants(data.sample, scaling.invariants, data.header.n_conserving)
        lines += [describe_unenforced(weights.tolist(), names) for weights in sums]
    if scaling.of_signals and scaling.driven.same_row:
        lines.append("timing: the states respond to the signals in the same row (scaling.same_row=false forbids that)")
    if data.noisy:
        lines.append(f"noise: the simulator is random, so the mean of {listing(data.noisy)} is learnt")
    if scaling.front:
        lines.append(describe_front(scaling.front, names))
    if (named := data.header.front) and not doubt:
        missing = np.mean([np.isinf(named.time(*one)) for one in each_trajectory(data.sample)])
        if missing >= MANY:
            log.warning(f"{missing:.0%} of the trajectories end before {named.describe(names)}, and have no front.")
    if metadata.architecture.front_marks:
        lines.append("clock: follows each trajectory's front")
    if isinstance(data, TransformedData) and data.folds is not None:
        lines.append(f"runs: {data.count} are all trained on, so the validation error in training is no test")
        if (count := int(data.groups.max()) + 1) < data.count:
            lines.append(f"repeats: the runs form {count} groups of near-duplicates, and each group keeps to one fold")
    return lines

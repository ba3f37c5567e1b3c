"""The summary of a surrogate that a notebook shows."""

from collections.abc import Mapping

from data_gen.base.display import View
from data_gen.base.errors import listing, sentence
from data_gen.problems.view import described, input_rows
from lilan.saved.file import Metadata
from lilan.tables import percent

ERRORS = {
    "test/relative_error": "relative error, mean",
    "test/relative_error_max": "relative error of the worst run",
    "test/spread_error": "absolute error over each state's spread, mean",
    "test/direct_front_error": "relative error of front_time, mean",
    "test/end_time_error": "relative error of end_time, mean",
    "test/bound_coverage": "predictions within their error estimate (95 %)",
}


def surrogate_view(metadata: Metadata, metrics: Mapping[str, float]) -> View:
    """Summarise a surrogate's inputs with their trained ranges, its outputs and its test errors."""
    scaling, origin = metadata.scaling, metadata.origin
    names = metadata.input_names[: scaling.n_parameters]
    scales = dict(zip([*names, *metadata.signal_names], [*scaling.inputs[: len(names)], *scaling.signals], strict=True))
    ranges = {name: origin.get("conditions", {}).get(name, (one.low, one.high)) for name, one in scales.items()}
    n_field = len(metadata.input_names) - len(names)
    errors = [{"measure": label, "value": percent(metrics[key])} for key, label in ERRORS.items() if key in metrics]
    series = {name: shape for name, shape in metadata.outputs.items() if name not in metadata.scalars}
    remarks = [described(series, metadata.times, metadata.units, metadata.is_steady)]
    if metadata.scalars:
        remarks.append(f"Per-run numbers: {listing(metadata.scalars, 12)}.")
    if "parameters" in metrics:
        seconds = f", trained in {metrics['train_seconds']:.0f} s" if "train_seconds" in metrics else ""
        remarks.append(f"{metrics['parameters']:,.0f} parameters{seconds}.")
    cautions = [] if errors else ["It has not been tested, so its error is not known."]
    if errors and metadata.input_design:
        cautions += map(sentence, metadata.input_design.cautions())
    return View(
        title=f"Surrogate of {origin.get('data', {}).get('problem') or 'a data set'}",
        tables={
            "Inputs, as trained": input_rows(ranges, metadata.units, metadata.choices, metadata.signal_names, n_field),
            "Errors on the test data": errors,
        },
        remarks=remarks,
        cautions=cautions,
    )

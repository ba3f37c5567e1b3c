"""The sentences in which a job sums up its test."""

from collections.abc import Mapping

from lilan.evaluation.runs import how_tested
from lilan.tables import percent

OVERFIT = 1.5  # More data is advised from this ratio of the errors on new and on training inputs, well above noise.
SUBSTEPS = 8  # The finer runs cut each step into this many, enough to show an error that depends on the step's length.


def summary_lines(metrics: Mapping[str, float]) -> list[str]:
    """Return a surrogate's test metrics in sentences, with advice where they call for it."""

    def pair(name: str, form: str) -> str:
        worst = metrics.get(f"test/{name}_max")  # A run of an earlier lilan has none.
        return f"{metrics[f'test/{name}']:{form}}" + ("" if worst is None else f" (worst {worst:{form}})")

    lines = [
        f"Test relative error {pair('relative_error', '.2e')}; "
        f"by component {metrics['test/component_error']:.2e}; over the spread {pair('spread_error', '.2e')}."
    ]
    if metrics.get("test/measured_error", metrics["test/relative_error"]) != metrics["test/relative_error"]:
        # The relative error misleads for such states, so it is left to metrics.json.
        lines[0] = (
            f"Test error {pair('measured_error', '.2e')} in the states' own measures; "
            f"over the spread {pair('spread_error', '.2e')}."
        )
    if "test/peak_error" in metrics:
        line = f"A trajectory's worst peak is {pair('peak_error', '.2%')} off"
        if "test/front_time_error" in metrics:
            line += f", and the time of its front {pair('front_time_error', '.3%')}"
        lines.append(f"{line}.")
    if "test/direct_front_error" in metrics:
        lines.append(f"front_time is {pair('direct_front_error', '.3%')} off.")
    if metrics.get("val/overfit", 1) > OVERFIT:
        lines.append(
            f"More data would help: errors on new inputs are {metrics['val/overfit']:.1f} times those on the "
            "training ones. Raise data.train, or import more trajectories."
        )
    lines += how_tested(metrics)
    return [*lines, beyond_training(metrics)] if "test/finer_error" in metrics else lines


def beyond_training(metrics: Mapping[str, float], split: str = "test") -> str:
    """Describe the errors under signals in finer steps and on longer runs than those of training."""
    kind = "measured_error" if f"{split}/finer_measured_error" in metrics else "error"  # Earlier runs have only one.
    line = f"In steps that are {SUBSTEPS} times finer it is {percent(metrics[f'{split}/finer_{kind}'])} off"
    if f"{split}/longer_error" not in metrics:
        return f"{line}. The data holds no longer runs to score."
    line += f", and in runs that are longer than the trained ones {percent(metrics[f'{split}/longer_{kind}'])}"
    if flagged := metrics[f"{split}/longer_out_of_range"]:
        line += f"; {percent(flagged)} of those are flagged as out of range"
    return f"{line}."

"""The sentences in which a job sums up its test."""

from collections.abc import Mapping

from lilan.evaluation.runs import how_tested
from lilan.evaluation.signals import beyond_training

OVERFIT = 1.5  # More data is advised from this ratio of the errors on new and on training inputs, well above noise.


def summary_lines(metrics: Mapping[str, float]) -> list[str]:
    """Return a surrogate's test metrics in sentences, with advice where they call for it."""

    def pair(name: str, form: str) -> str:
        worst = metrics.get(f"test/{name}_max")  # A run of an earlier lilan has none.
        return f"{metrics[f'test/{name}']:{form}}" + ("" if worst is None else f" (worst {worst:{form}})")

    lines = [
        f"Test relative error {pair('relative_error', '.2e')}; "
        f"by component {metrics['test/component_error']:.2e}; over the spread {pair('spread_error', '.2e')}."
    ]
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

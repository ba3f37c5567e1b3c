"""The verdict that opens a report: whether the run is good, and its main figures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from data_gen.base.errors import listing
from lilan.tables import percent

GOOD, POOR = 0.01, 0.05  # These mean errors separate good, rough and poor runs. They are a convention.
SCALE = f"lilan calls a mean error below {100 * GOOD:g} % good, and one above {100 * POOR:g} % poor."


@dataclass(frozen=True)
class Verdict:
    """A judgement of a run with its reason, the main figures by their labels, and further remarks."""

    judgement: str
    reason: str
    figures: dict[str, str]
    remarks: list[str] = field(default_factory=list)


def of_trajectories(
    metrics: Mapping[str, float],
    split: str,
    caution: str | None,
    has_few_runs: bool = False,
    worst_state: tuple[str, float] | None = None,
    absolute: Sequence[str] = (),
) -> Verdict:
    """Judge a surrogate by its mean error in the states' own measures.

    `caution` names states whose large errors that mean hides, and `absolute` the outputs whose error is not relative.
    """
    own = {key.removeprefix(f"{split}/"): value for key, value in metrics.items()}
    measure = "measured_error" if absolute else "relative_error"
    error = own[measure]
    reason = f"On the {split} trajectories, its predictions are {percent(error)} off on average."
    if not error <= POOR:
        judgement = "This run is poor."
        reason += " Train for longer or on more data, and check the scaling below."
    elif error > GOOD:
        judgement = "This run is rough."
        reason += f" {'More runs' if has_few_runs else 'A longer run, such as hparams=best,'} should do better."
    elif caution:
        judgement = "This run is good only for its large states."
    else:
        judgement = "This run is good."
    if caution:
        reason += f" {caution}"

    figures = {
        "mean error" if absolute else "mean relative error": percent(error),
        "error of the worst trajectory": percent(own[f"{measure}_max"]),
    }
    if "direct_front_error" in own:
        figures["mean error in the time of the front"] = percent(own["direct_front_error"])
    elif worst_state:
        figures[f"largest error of one state ({worst_state[0]}), in the cases below"] = percent(worst_state[1])
    else:
        figures["mean absolute error of the worst state, over its spread"] = percent(own["spread_error_max"])
    remarks = [SCALE]
    if absolute:
        remarks.append(
            f"The error of {listing(absolute)} is measured over its spread in training. A relative error would mislead "
            "for an output that passes through zero, or that lies far from it."
        )
    return Verdict(judgement, reason, figures | coverage_tile(own), remarks)


def coverage_tile(metrics: Mapping[str, float]) -> dict[str, str]:
    """Return the coverage of the error estimate as one of a verdict's figures, if it was measured."""
    if "bound_coverage" not in metrics:
        return {}
    return {"of the errors lie within their estimate (95 %)": percent(metrics["bound_coverage"])}

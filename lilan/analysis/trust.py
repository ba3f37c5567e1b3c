"""Say what was done about a surrogate's error in a posterior, and how far the result can therefore be trusted."""

from dataclasses import dataclass, field

import numpy as np

from lilan.analysis.correction import SolverCheck
from lilan.analysis.forward import SurrogateModel
from lilan.analysis.likelihood import Likelihood
from lilan.analysis.rounds import Rounds
from lilan.analysis.surrogate_error import has_error_estimate


@dataclass(frozen=True)
class Trust:
    """The part of a posterior's diagnosis that concerns the surrogate's error."""

    is_checked: bool
    shifts: np.ndarray | None = None  # how far the uncorrected surrogate moves each mean, in standard deviations
    runs: int = 0
    remarks: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)


def judge_surrogate(likelihood: Likelihood, check: SolverCheck | Rounds | None, shifts: np.ndarray | None) -> Trust:
    """Describe a solver's check that holds, or the outcome of rounds of runs, or the absence of any check."""
    if check is None or shifts is None:
        return Trust(False, cautions=[_unchecked(likelihood)])
    worst = int(np.abs(shifts).argmax())
    shift = f"{abs(shifts[worst]):.2f} standard deviations ({likelihood.unknowns.names[worst]})"
    moved = f"The surrogate's error moved a mean by up to {shift}"
    if isinstance(check, Rounds):
        return _judge_rounds(check, moved, shifts)
    agreement = f"on {check.solved} samples, the solver's posterior overlaps this one by {check.overlap:.0%}"
    return Trust(True, shifts, check.runs, remarks=[f"{moved}. That is corrected: {agreement}."])


def _unchecked(likelihood: Likelihood) -> str:
    """Return the caution about a posterior for which no run was made."""
    model = likelihood.model
    assert isinstance(model, SurrogateModel)
    if model.is_stochastic:
        return (
            f"The result is unchecked, since runs cannot correct a random simulator. {_counted(likelihood)} That error "
            "includes the noise of one run for each experiment."
        )
    return f"The result is unchecked. {_counted(likelihood)} To check it, give the problem and allow it some runs."


def _counted(likelihood: Likelihood) -> str:
    """Return a sentence on the surrogate's error that the likelihood counts."""
    if error := likelihood.error:
        size = np.sqrt(error.ratios.sum() / len(error.sigmas))
        which = "error that is left" if likelihood.correction else "surrogate's estimated error"
        return f"The intervals are widened by the {which}, which is typically {float(f'{size:.2g}'):g} times sigma."
    if likelihood.correction or has_error_estimate(likelihood.model):
        return "By its estimate, the surrogate's error is negligible beside sigma."
    return "The surrogate has no error estimate, so its own error is not in the intervals."


def _judge_rounds(rounds: Rounds, moved: str, shifts: np.ndarray) -> Trust:
    """Say how many runs were made and failed, and whether they were enough for the posterior to settle."""
    budget, remarks, cautions = rounds.budget, [], []
    if rounds.count:
        stored = f", of which {budget.spent - budget.made} were in the store" if budget.made < budget.spent else ""
        in_rounds = f"{rounds.count} rounds" if rounds.count > 1 else "one round"
        remarks.append(f"It used {budget.spent} of a budget of {budget.limit} runs, in {in_rounds}{stored}.")
        if budget.driven:
            remarks += budget.driven.remarks
            cautions += budget.driven.cautions
    if budget.failures:
        cautions.append(
            f"{len(budget.failures)} of {budget.spent} runs gave no result, so the posterior may hold inputs at which "
            f"the surrogate extrapolates. For one, {budget.failures[-1]}"
        )
    counted = _counted(rounds.likelihood)
    if rounds.is_settled:
        remarks.append(
            f"{moved}. That is corrected: the last round left {rounds.overlap:.0%} of the posterior as it was."
        )
    elif not rounds.count:
        check = f", and the check of the store took {budget.spent}" if budget.spent else ""
        cautions.append(
            f"The budget of {budget.limit} runs is too small, so the result is unchecked: one set of unknowns takes "
            f"{budget.per_point}, one for each experiment{check}. {counted} Raise runs= or --runs."
        )
    elif budget.points_left:
        reason = (
            "the runs keep failing" if rounds.failed_rounds else "the simulator's results are too rough to interpolate"
        )
        cautions.append(f"The posterior has not settled, since {reason}. {counted} Check the problem.")
    else:
        cautions.append(
            f"The budget of {budget.limit} runs was too small for the posterior to settle: its overlap with the "
            f"posterior of one round earlier is {rounds.overlap:.0%}. {counted} Raise runs= or --runs."
        )
    return Trust(rounds.is_settled, shifts if rounds.likelihood.correction else None, budget.made, remarks, cautions)

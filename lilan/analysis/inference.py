"""What measurements say about the unknown inputs. The surrogate samples, and the solver checks and corrects it."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr
from tqdm import tqdm

from data_gen.base.errors import InputError, listing
from data_gen.problems.base import Problem
from lilan.analysis.box import Box, check_seed, check_surrogate
from lilan.analysis.chains import Chains, run_chains, settled_walkers
from lilan.analysis.measurements import Measurements, read_measurements
from lilan.analysis.models import Model
from lilan.analysis.page import meanings, progress
from lilan.analysis.posterior import Posterior
from lilan.surrogate.fallback import problem_of
from lilan.surrogate.surrogate import Surrogate

MAX_UNKNOWNS, MAX_EFFECTIVE = 200, 100_000
CORRECTIONS = 3  # that are tried
LEAST_OVERLAP = 0.8  # the effective share of a sample that is reweighted by the solver, at which a correction holds
# A posterior presses on its range if more than PRESSING of it lies in the first or the last EDGE of that range.
EDGE, PRESSING = 0.05, 0.25
POOR_FIT = 1e-3  # the chance of so large a misfit, below which no inputs fit
FIT_POINTS = 2000


@dataclass(frozen=True)
class _Checked:
    model: Model
    chains: Chains
    overlap: float
    shifts: np.ndarray  # of each input's mean, by the surrogate's error, in standard deviations
    solved: int  # points


def infer(
    surrogate: Surrogate,
    measurements: Any,
    *,
    problem: Problem | None = None,
    seed: int = 0,
    effective_samples: int = 1000,
    show_progress: bool = True,
) -> Posterior:
    """The posterior of the inputs that the measurements do not give, from a prior that is even over the trained box.

    `measurements` are a file, a data frame or a dict, with the columns quantity (a state's name, or front_time), time
    (for a state), value, sigma, and one for each input that is known. Errors are normal and independent. The solver of
    `problem` checks the result, and corrects it for the surrogate's error; a built-in problem needs none.
    """
    check_surrogate(surrogate, "infer")
    check_seed(seed)
    if not isinstance(effective_samples, int | np.integer) or not 0 < effective_samples <= MAX_EFFECTIVE:
        raise InputError(f"effective_samples={effective_samples!r} is impossible. Give 1 to {MAX_EFFECTIVE:,}.")
    is_read = isinstance(measurements, Measurements)
    measured = measurements if is_read else read_measurements(measurements, surrogate)
    box = Box.of(surrogate).without(measured.known)
    if not 0 < len(box.names) <= MAX_UNKNOWNS:
        raise InputError(
            f"{len(box.names)} inputs are unknown, and 1 to {MAX_UNKNOWNS} can be inferred. "
            "The measurements must have a column for each known input, and none for an unknown one."
        )
    if problem is not None or surrogate._metadata.origin.get("builtin_problem"):
        problem = problem_of(surrogate._metadata, problem, "Pass the problem that it was trained on.")

    model, rng = Model(surrogate, measured, box), np.random.default_rng(seed)
    checked = None
    with progress("Sampling", None, " steps", show_progress) as bar:
        walkers = settled_walkers(model.residuals, len(box.names), rng, bar)
        if problem is None:
            chains = run_chains(model.residuals, walkers, effective_samples, rng, bar)
        else:
            checked = _checked(model, problem, walkers, effective_samples, rng, bar)
            model, chains = checked.model, checked.chains
    posterior = _posterior(model, chains, checked)
    for caution in posterior.cautions:
        warnings.warn(caution, stacklevel=2)
    return posterior


def _checked(
    plain: Model, problem: Problem, walkers: np.ndarray, wanted: int, rng: np.random.Generator, bar: tqdm
) -> _Checked:
    """The surrogate's error is fitted where the walkers are, and the chains run with that added. Fresh points of
    theirs then show whether the solver agrees. If it does not, the error is fitted again at those."""
    count, first_walkers = max(128, 2 * len(walkers)), walkers
    points = np.vstack([walkers, walkers + 0.5 * (rng.permutation(walkers) - walkers)])
    solved, model = plain.solved(problem, points), plain
    for _ in range(CORRECTIONS):
        is_solved = np.isfinite(solved).all(axis=1)
        if is_solved.sum() > len(plain.box.names) + 1:
            model = plain.corrected(points[is_solved], solved[is_solved])
        chains = run_chains(model.residuals, walkers, wanted, rng, bar)
        walkers, points = chains.walkers, chains.points[:count]
        solved = model.solved(problem, points)
        overlap = _effective_share(_weights(model.measured.misfit(solved) - model.misfit(points)))
        if overlap >= LEAST_OVERLAP:
            break

    # Where the plain surrogate's posterior lies: by weights on these points, or if it is too far, by its own walkers.
    sample = chains.points[:FIT_POINTS]
    weights = _weights(plain.misfit(sample) - model.misfit(sample))
    shares = ndtr(sample)
    plain_mean = weights @ shares if _effective_share(weights) > 0.1 else ndtr(first_walkers).mean(axis=0)
    shifts = (plain_mean - shares.mean(axis=0)) / shares.std(axis=0).clip(1e-12)
    return _Checked(model, chains, overlap, shifts, len(points))


def _weights(added_misfit: np.ndarray) -> np.ndarray:
    """Importance weights, which turn a sample of one posterior into one of another. An unsolved point gets none."""
    logs = np.nan_to_num(-0.5 * added_misfit, nan=-1e300)
    weights = np.exp(logs - logs.max())
    return weights / weights.sum() if logs.max() > -1e300 else np.zeros(len(logs))


def _effective_share(weights: np.ndarray) -> float:
    return float(1 / (len(weights) * np.sum(weights**2))) if weights.any() else 0.0


def _posterior(model: Model, chains: Chains, checked: _Checked | None) -> Posterior:
    box, shares = model.box, ndtr(chains.points)
    fitted = model.predicted(chains.points[:FIT_POINTS])
    least_misfit, count = float(model.measured.misfit(fitted).min()), fitted.shape[1]
    at_ends = np.maximum((shares < EDGE).mean(axis=0), (shares > 1 - EDGE).mean(axis=0))
    pressing = [name for name, share in zip(box.names, at_ends, strict=True) if share > PRESSING]
    fits = bool(stats.chi2.sf(least_misfit, count) > POOR_FIT)

    remarks = [
        f"{chains.effective:,} effective samples. The best fit has chi squared {least_misfit:.3g} for {count} "
        "measurements."
    ]
    cautions = []
    if not chains.is_converged:
        cautions.append(
            "The chains have not converged, so the intervals may be wrong. Fix some inputs, or check sigma."
        )
    if not fits:
        cautions.append(
            "No inputs in the trained box fit the measurements. Check their units and sigma, and the equation."
        )
    if pressing:
        cautions.append(
            f"The posterior presses on the trained range of {listing(pressing)}, which cuts it off. "
            "Train on a wider one."
        )
    if checked is None:
        cautions.append(
            "The result is unchecked: the surrogate's own error is not in it. "
            "Give the problem, and its solver checks it."
        )
    else:
        worst = int(np.abs(checked.shifts).argmax())
        shift = f"{abs(checked.shifts[worst]):.2f} standard deviations ({box.names[worst]})"
        moved = f"The surrogate's error moved a mean by up to {shift}"
        agreement = f"on {checked.solved} samples, the solver's posterior overlaps this one by {checked.overlap:.0%}"
        if checked.overlap >= LEAST_OVERLAP:
            remarks.append(f"{moved}. That is corrected: {agreement}.")
        else:
            cautions.append(f"{moved}, and that cannot be corrected: {agreement}. Train a better surrogate.")
    return Posterior(
        names=box.names,
        samples=box.values(shares),
        effective_samples=chains.effective,
        converged=chains.is_converged,
        fits=fits,
        pressing=pressing,
        checked=checked is not None and checked.overlap >= LEAST_OVERLAP,
        surrogate_shifts=None if checked is None else checked.shifts,
        remarks=remarks,
        cautions=cautions,
        _box=box,
        _shares=shares,
        _measured=model.measured,
        _fitted=np.quantile(fitted, [0.025, 0.5, 0.975], axis=0),
        _meanings=meanings(model.surrogate),
    )

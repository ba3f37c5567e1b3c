"""What measurements say about the unknown inputs. The solver samples, or checks a surrogate that does."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.progress import progress_bar
from data_gen.problems.base import Problem
from lilan.analysis.bands import panels_of
from lilan.analysis.chains import Chains, count_walkers, settled_walkers
from lilan.analysis.columns import read_columns
from lilan.analysis.correction import FIT_POINTS, Check, sample, sample_corrected
from lilan.analysis.diagnosis import Diagnosis
from lilan.analysis.forward import ForwardModel, SolverModel, SurrogateModel, check_seed, forward_model
from lilan.analysis.likelihood import Fit, Likelihood
from lilan.analysis.measurements import read_measurements
from lilan.analysis.optima import best_fit, first_walkers
from lilan.analysis.posterior import Posterior
from lilan.analysis.priors import read_priors, unknowns_of
from lilan.surrogate.fallback import problem_of
from lilan.surrogate.solver import Solver
from lilan.surrogate.surrogate import Surrogate

MAX_EFFECTIVE = 100_000
POLISHED = 8  # of the samples that fit best, from which the best fit is sought


def infer(
    surrogate: Surrogate | Solver,
    measurements: Any,
    *,
    problem: Problem | None = None,
    priors: Mapping[str, Any] | None = None,
    fixed: Mapping[str, float | str] | None = None,
    noise: Literal["normal", "lognormal"] = "normal",
    seed: int = 0,
    effective_samples: int = 1000,
    show_progress: bool = True,
) -> Posterior:
    """The posterior of the inputs that the measurements do not give, and of any further unknowns.

    Parameters
    ----------
    surrogate : Surrogate or Solver
        A small system needs no training: pass `lilan.Solver(problem)`.
    measurements : path, data frame or dict of columns
        Up to 5000 rows, with the columns `quantity` (a state, `front_time` or a formula), `time` (for a state),
        `value`, `sigma` (a number, a share such as "5%", or the name of an unknown), and one for each known input.
        A unit in a header is converted.
    problem : ODEProblem, PDEProblem, Mechanism or Simulator, optional
        Its solver checks a surrogate's result, and corrects it. A built-in problem needs none.
    priors : dict, optional
        By name: (low, high), a `Range`, "normal(MEAN, SD)" or "lognormal(MEDIAN, SD_OF_LN)". A name that is no input
        is a further unknown of the formulas. By default an input has the distribution from which it was sampled.
    fixed : dict, optional
        Inputs, or constants of the formulas, that have one value in all rows.
    noise : "normal" or "lognormal"
        Of the rows that have none in a column `noise`. Under log-normal noise, sigma is that of the logarithm.
    seed : int
        The same one gives the same samples.
    effective_samples : int
        The chains run until every unknown has so many.
    show_progress : bool
        Whether to draw a progress bar.

    Returns
    -------
    Posterior
        Each of its `cautions` is also a warning.
    """
    model = forward_model(surrogate, "infer")
    check_seed(seed)
    if not isinstance(effective_samples, int | np.integer) or not 0 < effective_samples <= MAX_EFFECTIVE:
        raise InputError(f"effective_samples={effective_samples!r} is impossible. Give 1 to {MAX_EFFECTIVE:,}.")
    columns = read_columns(measurements, input_names=model.input_names)
    measured = read_measurements(columns, model, read_priors(priors, model), fixed, noise)
    likelihood = Likelihood(model, measured, unknowns_of(model, measured.known, measured.priors))
    solver = _checking_solver(model, problem, measured.observables.has_fronts)

    rng, check = np.random.default_rng(seed), None
    with progress_bar("Sampling" if show_progress else None, None, unit=" steps") as bar:
        walkers = first_walkers(likelihood, count_walkers(len(likelihood.unknowns.names)), rng, bar)
        walkers = settled_walkers(likelihood.deviance, walkers, rng, bar)
        if solver is None:
            chains = sample(likelihood, walkers, effective_samples, rng, bar)
        else:
            likelihood, chains, check = sample_corrected(likelihood, solver, walkers, effective_samples, rng, bar)
        fit = likelihood.fit(chains.points[:FIT_POINTS])
        best = best_fit(likelihood, chains.points[np.argsort(fit.deviance)[:POLISHED]], bar)
    posterior = _posterior(likelihood, chains, fit, best, check, solver)
    for caution in posterior.cautions:
        warnings.warn(caution, stacklevel=2)
    return posterior


def _checking_solver(model: ForwardModel, given: Problem | None, has_fronts: bool) -> SolverModel | None:
    if not isinstance(model, SurrogateModel):
        if given is not None:
            raise InputError("problem= checks a surrogate, and a Solver needs no check. Leave it out.")
        return None
    if given is None and not model.metadata.origin.get("builtin_problem"):
        return None
    problem = problem_of(model.metadata, given, "Pass the problem that it was trained on.")
    if has_fronts and problem.named_front not in (None, model.front):
        assert problem.named_front is not None
        raise InputError(
            f"the problem's front is {problem.named_front.describe(model.state_names)}, but the surrogate's is "
            f"{model.front.describe(model.state_names)}. Train on this problem, or infer with its lilan.Solver."
        )
    return SolverModel(problem, stands_for=model)


def _posterior(
    likelihood: Likelihood, chains: Chains, fit: Fit, best: np.ndarray, check: Check | None, solver: SolverModel | None
) -> Posterior:
    unknowns, diagnosis = likelihood.unknowns, Diagnosis(likelihood, chains, fit, best, check, solver)
    draws_bands = solver is not None and not solver.problem.is_simulator
    return Posterior(
        names=unknowns.names,
        samples=np.column_stack(list(unknowns.at(chains.points).values())),
        best_fit=np.concatenate(list(unknowns.at(best[None]).values())),
        log_likelihood=float(-diagnosis.best.deviance[0] / 2),
        effective_samples=chains.effective,
        converged=chains.is_converged,
        fits=diagnosis.fits,
        pressing=diagnosis.pressing,
        checked=diagnosis.is_checked,
        surrogate_shifts=None if check is None else check.shifts,
        remarks=diagnosis.remarks,
        cautions=diagnosis.cautions,
        _priors=list(unknowns.priors.values()),
        _shares=diagnosis.shares,
        _rows=_rows(likelihood, fit),
        _panels=panels_of(likelihood, chains.points, fit, solver if solver and draws_bands else likelihood.model),
        _units=dict(likelihood.model.units),
        _meanings=likelihood.model.meanings,
    )


def _rows(likelihood: Likelihood, fit: Fit) -> list[dict[str, Any]]:
    """Each measurement beside the median and the central 95 % of its fit, in the model's units."""
    measured, observables = likelihood.measured, likelihood.measured.observables
    low, median, high = np.quantile(fit.values, [0.025, 0.5, 0.975], axis=0)
    columns = {} if np.isnan(observables.times).all() else {"time": observables.times}
    columns |= {**measured.known, "value": measured.values, "sigma": np.median(fit.sigmas, axis=0)}
    columns |= {"fit": median, "fit_low": low, "fit_high": high, "sigmas_off": np.median(fit.residuals, axis=0)}
    return [
        {"quantity": formula.text}
        | {key: None if np.isnan(values[row]) else float(values[row]) for key, values in columns.items()}
        for row, formula in enumerate(observables.formulas)
    ]

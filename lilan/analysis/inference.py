"""Bayesian inference of unknown inputs from measurements, with the solver or with a surrogate that it checks."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.progress import progress_bar
from data_gen.problems.base import Problem
from lilan.analysis.bands import panels_of
from lilan.analysis.chains import Chains, burn_in, count_walkers
from lilan.analysis.columns import read_columns
from lilan.analysis.correction import FIT_POINTS, sample, sample_corrected
from lilan.analysis.diagnosis import Diagnosis
from lilan.analysis.forward import ForwardModel, SolverModel, SurrogateModel, check_seed, forward_model
from lilan.analysis.likelihood import Fit, Likelihood
from lilan.analysis.measurements import read_measurements
from lilan.analysis.optima import best_fit, initial_walkers
from lilan.analysis.posterior import Posterior
from lilan.analysis.priors import read_priors, unknowns_of
from lilan.surrogate.fallback import problem_of
from lilan.surrogate.solver import Solver
from lilan.surrogate.surrogate import Surrogate

MAX_EFFECTIVE = 100_000  # A larger effective sample size is refused, since the chains could rarely reach it.
BEST_FIT_STARTS = 8  # The search for the best fit starts from this many of the likeliest samples, in case one stalls.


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
    """Sample the posterior of the inputs that the measurements do not give, and of any further unknowns.

    Parameters
    ----------
    surrogate : Surrogate or Solver
        The forward model. A small system needs no training: pass `lilan.Solver(problem)`.
    measurements : path, data frame or dict of columns
        Up to 5000 rows, with the columns `quantity` (a state, `front_time` or a formula), `time` (for a state),
        `value`, `sigma` (a number, a percentage such as "5%", or the name of an unknown), and one for each known input.
        A unit in a header is converted.
    problem : ODEProblem, PDEProblem, Mechanism or Simulator, optional
        Its solver checks a surrogate's result, and corrects it. A built-in problem needs none.
    priors : dict, optional
        The priors by name: (low, high), a `Range`, "normal(MEAN, SD)" or "lognormal(MEDIAN, SD_OF_LN)". A name that is
        no input is a further unknown of the formulas. An input's default is the distribution from which it was sampled.
    fixed : dict, optional
        Inputs, or constants of the formulas, that have one value in all rows.
    noise : "normal" or "lognormal"
        The noise of rows that name none in a column `noise`. Under log-normal noise, sigma is that of the logarithm.
    seed : int
        The same seed gives the same samples.
    effective_samples : int
        The chains run until every unknown has this effective sample size.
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
        walkers = initial_walkers(likelihood, count_walkers(len(likelihood.unknowns.names)), rng, bar)
        walkers = burn_in(likelihood.deviance, walkers, rng, bar)
        if solver is None:
            chains = sample(likelihood, walkers, effective_samples, rng, bar)
        else:
            likelihood, chains, check = sample_corrected(likelihood, solver, walkers, effective_samples, rng, bar)
        fit = likelihood.fit(chains.points[:FIT_POINTS])
        best = best_fit(likelihood, chains.points[np.argsort(fit.deviance)[:BEST_FIT_STARTS]], bar)
    posterior = _posterior(Diagnosis(likelihood, chains, fit, best, check, solver), chains, fit, solver)
    for caution in posterior.cautions:
        warnings.warn(caution, stacklevel=2)
    return posterior


def _checking_solver(model: ForwardModel, given: Problem | None, has_fronts: bool) -> SolverModel | None:
    """Return the solver that checks a surrogate, or None if the model is a solver or its problem is unknown."""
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


def _posterior(diagnosis: Diagnosis, chains: Chains, fit: Fit, solver: SolverModel | None) -> Posterior:
    likelihood, unknowns, check = diagnosis.likelihood, diagnosis.likelihood.unknowns, diagnosis.check
    band_model = solver if solver and not solver.problem.is_simulator else likelihood.model
    return Posterior(
        names=unknowns.names,
        samples=np.column_stack(list(unknowns.at(chains.points).values())),
        best_fit=np.concatenate(list(unknowns.at(diagnosis.best_point[None]).values())),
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
        _fractions=diagnosis.fractions,
        _rows=_rows(likelihood, fit),
        _panels=panels_of(likelihood, chains.points, fit, band_model),
        _units=dict(likelihood.model.units),
        _meanings=likelihood.model.meanings,
    )


def _rows(likelihood: Likelihood, fit: Fit) -> list[dict[str, Any]]:
    """List each measurement beside the median and the central 95 % of its fit, in the model's units."""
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

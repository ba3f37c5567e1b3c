"""Bayesian inference of unknown inputs from measurements, with a solver or with a surrogate whose error counts."""

import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, Literal

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.progress import progress_bar
from data_gen.problems.base import Problem
from lilan.analysis.bands import panels_of
from lilan.analysis.budget import Budget, check_runs, on_executor
from lilan.analysis.chains import Chains
from lilan.analysis.columns import read_columns
from lilan.analysis.correction import FIT_POINTS, SolverCheck, sample_corrected, surrogate_shifts
from lilan.analysis.diagnosis import Diagnosis
from lilan.analysis.forward import ForwardModel, SolverModel, SurrogateModel, check_seed, forward_model
from lilan.analysis.histories import TRAJECTORY
from lilan.analysis.likelihood import Fit, Likelihood
from lilan.analysis.measurements import read_measurements
from lilan.analysis.optima import best_fit
from lilan.analysis.posterior import Posterior
from lilan.analysis.priors import read_priors, unknowns_of
from lilan.analysis.rounds import Rounds
from lilan.analysis.sampling import Sampler
from lilan.analysis.surrogate_error import with_surrogate_error
from lilan.analysis.trust import Trust, judge_surrogate
from lilan.surrogate.fallback import problem_of
from lilan.surrogate.solver import Solver
from lilan.surrogate.surrogate import Surrogate

MAX_EFFECTIVE = 100_000  # A larger effective sample size is refused, since the chains could rarely reach it.
BEST_FIT_STARTS = 8  # The search for the best fit starts from this many of the likeliest samples, in case one stalls.


def infer(
    surrogate: Surrogate | Solver,
    measurements: Any,
    *,
    signals: Any = None,
    problem: Problem | None = None,
    runs: int | None = None,
    executor: Executor | None = None,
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
    signals : path, data frame or dict of columns, optional
        For a model with signals, the history of the experiments: a column `time`, and one for each signal. With several
        histories, a column `trajectory` names them here and in the measurements.
    problem : ODEProblem, PDEProblem, Mechanism or Simulator, optional
        Its solver checks a surrogate's result, and corrects it. A built-in problem needs none. Without one, the
        likelihood counts the surrogate's estimated error, and the intervals are wider.
    runs : int, optional
        The most runs of the problem that may be made, for all experiments together. They are made in rounds, until the
        posterior has settled. By default a simulator gets as many as it had for training, and an equation has no limit.
    executor : concurrent.futures.Executor or a Dask client, optional
        Where a simulator's runs are made, by default on this machine's cores.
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
    model = forward_model(surrogate, "infer", signals)
    check_seed(seed)
    check_runs(runs)
    if not isinstance(effective_samples, int | np.integer) or not 0 < effective_samples <= MAX_EFFECTIVE:
        raise InputError(f"effective_samples={effective_samples!r} is impossible. Give 1 to {MAX_EFFECTIVE:,}.")
    columns = read_columns(measurements, input_names=model.input_names)
    measured = read_measurements(columns, model, read_priors(priors, model), fixed, noise)
    plain = Likelihood(model, measured, unknowns_of(model, measured.known, measured.priors))
    solver = _checking_solver(model, on_executor(problem, executor), runs, measured.observables.has_fronts)
    budget = None
    if solver and len(measured.observables.rows) and (runs or solver.problem.is_simulator):
        budget = Budget(solver, plain, runs)
        budget.begin()

    with progress_bar("Sampling" if show_progress else None, None, unit=" steps") as bar:
        sampler = Sampler(effective_samples, np.random.default_rng(seed), bar)
        likelihood, chains, trust = _sample(plain, solver, budget, sampler)
        fit = likelihood.fit(chains.points[:FIT_POINTS])
        best = best_fit(likelihood, chains.points[np.argsort(fit.deviance)[:BEST_FIT_STARTS]], bar)
    unlimited = None if budget else solver  # Only such a solver also serves the diagnosis and the figures.
    diagnosis = Diagnosis(likelihood, chains, fit, best, trust, unlimited)
    posterior = _posterior(diagnosis, chains, likelihood.with_error_drawn(fit, sampler.rng), unlimited)
    for caution in posterior.cautions:
        warnings.warn(caution, stacklevel=2)
    return posterior


def _sample(
    plain: Likelihood, solver: SolverModel | None, budget: Budget | None, sampler: Sampler
) -> tuple[Likelihood, Chains, Trust]:
    """Run the chains. A surrogate's error is corrected as far as the solver and the budget allow, or else counted."""
    walkers = sampler.walkers(plain)
    if not isinstance(plain.model, SurrogateModel):
        return plain, sampler.chains(plain, walkers), Trust(is_checked=True)
    check: SolverCheck | Rounds | None = None
    if solver and not budget:
        likelihood, chains, check = sample_corrected(plain, solver, walkers, sampler)
        if not check.holds:  # The error is far from linear, so rounds get as many solves again.
            budget = Budget(solver, plain, 2 * check.runs)
            budget.spent = check.runs
    if budget:
        check = Rounds(budget, plain, walkers, sampler)
        check.spend()
        likelihood, chains = check.likelihood, sampler.chains(check.likelihood, check.walkers)
    elif not solver:
        likelihood, moved, _ = with_surrogate_error(plain, walkers, sampler)
        chains = sampler.chains(likelihood, moved)
    shifts = surrogate_shifts(plain, walkers, likelihood, chains) if solver else None
    return likelihood, chains, judge_surrogate(likelihood, check, shifts)


def _checking_solver(
    model: ForwardModel, given: Problem | None, runs: int | None, has_fronts: bool
) -> SolverModel | None:
    """Return the solver that checks a surrogate, or None if the model is a solver or no run can be made."""
    if not isinstance(model, SurrogateModel):
        if given is not None or runs is not None:
            name = "runs=" if given is None else "problem="
            raise InputError(f"{name} checks a surrogate, and a Solver needs no check. Leave it out.")
        return None
    if given is None and not model.metadata.origin.get("builtin_problem"):
        if runs:
            raise InputError(f"runs={runs} needs the problem that makes them. Give problem= or --problem too.")
        return None
    problem = problem_of(model.metadata, given, "Pass the problem that it was trained on.", model.surrogate.run_dir)
    model.is_stochastic |= getattr(problem, "stochastic", False)
    if runs and model.is_stochastic:
        raise InputError(
            f"runs={runs} cannot correct the random simulator {problem.name}, since a few of its runs do not tell the "
            "surrogate's error from their noise. Leave it out: the likelihood counts both."
        )
    if runs == 0 or model.is_stochastic:
        return None
    if has_fronts and problem.named_front not in (None, model.front):
        assert problem.named_front is not None
        raise InputError(
            f"the problem's front is {problem.named_front.describe(model.state_names)}, but the surrogate's is "
            f"{model.front.describe(model.state_names)}. Train on this problem, or infer with its lilan.Solver."
        )
    return SolverModel(problem, stands_for=model)


def _posterior(diagnosis: Diagnosis, chains: Chains, fit: Fit, solver: SolverModel | None) -> Posterior:
    likelihood, unknowns, trust = diagnosis.likelihood, diagnosis.likelihood.unknowns, diagnosis.trust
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
        checked=trust.is_checked,
        surrogate_shifts=trust.shifts,
        runs=trust.runs,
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
    names: list[dict[str, Any]] = [{"quantity": formula.text} for formula in observables.formulas]
    if histories := likelihood.model.histories:
        for own, position in zip(names, columns.pop(TRAJECTORY), strict=True):
            own |= {TRAJECTORY: histories.labels[int(position)]} if histories.labels else {}
    return [
        own | {key: None if np.isnan(values[row]) else float(values[row]) for key, values in columns.items()}
        for row, own in enumerate(names)
    ]

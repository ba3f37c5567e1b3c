"""The table of settings that a job cannot use, which are either refused or warned of."""

import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from data_gen.base.errors import InputError
from lilan.jobs.settings import Settings
from lilan.nets.architecture import CUSTOM, GRU, POLYNOMIAL

if TYPE_CHECKING:  # The settings are checked before the slower modules are imported.
    from data_gen.problems.base import Problem
    from data_gen.sets.dataset import Header
    from lilan.jobs.kind import JobKind


class _Job:
    """The facts that the rules ask about. A fact is false while it is not known, so no rule applies on a guess."""

    def __init__(self, settings: Settings, kind: "JobKind | None", source: "Problem | Header | None") -> None:
        self.settings, self.hparams, self.baseline = settings, settings.hparams, settings.baseline
        self.step, self.scaling, self.network = settings.step, settings.scaling, settings.baseline.network
        self.is_imported = settings.problem.name == "data"
        self.is_baseline = settings.baseline.name != "none"
        self.is_fitted_directly = settings.baseline.is_fitted_directly
        # A baseline takes its size from LiLaN's parameter count, unless it is given a width or another count.
        self.has_own_size = self.network not in ("lilan", GRU) and (self.baseline.width or self.hparams.parameters)
        self.is_equation = kind and kind.source == "equation"
        self.is_simulator = kind and kind.source == "simulator"
        self.has_signals, self.has_no_signals = kind and kind.has_signals, kind and not kind.has_signals
        self.is_record = kind and kind.is_record
        self.may_use_folds = self.is_simulator or (self.is_record and not settings.data.folds)
        self.is_held_out = kind and not kind.is_cross_validated
        self.is_untransformed, self.is_transformed = kind and not kind.is_transformed, kind and kind.is_transformed
        self.is_steady = kind and kind.is_steady
        self.grid = source.grid if source else None
        self.is_refit = self.step and self.step.start  # `refit` passes on keys that its caller never gave.
        self._source = source

    @property
    def is_no_mechanism(self) -> bool:
        from data_gen.problems.mechanism import Mechanism  # Few jobs ask this, and importing Cantera is slow.

        return self.is_imported or not (self._source is None or isinstance(self._source, Mechanism))

    def lacks_symmetry(self, name: str) -> bool:
        """Return whether the problem lacks this symmetry. A value that demands it is refused later instead."""
        is_demanded = getattr(self.settings.symmetry, name) not in ("auto", "none", False)
        return self._source is not None and not is_demanded and name not in (self.grid.symmetries if self.grid else ())


@dataclass(frozen=True)
class _Rule:
    """One row of the table. In its `message`, {key} stands for the matching key and {s} for the settings."""

    keys: str | None  # A regular expression for the keys that the user gave, or None to apply whatever was given.
    when: Callable[[_Job], object]
    message: str
    refuses: bool = True


def _conflict(when: Callable[[_Job], object], message: str) -> _Rule:
    return _Rule(None, when, message)


def _warn(keys: str, when: Callable[[_Job], object], reason: str) -> _Rule:
    return _Rule(keys, when, f"{{key}} has no effect, since {reason}.", refuses=False)


_DIRECTLY = "baseline={s.baseline.name} is fitted directly, without gradient steps"
_WHOLE_RUNS = "means nothing with signals, whose runs are learnt whole. Leave it out."
_NO_BUDGET = "is not for a Simulator, whose whole budget is data.runs. Leave it out."

# For each key, the first rule that applies decides. A key that a release accepted may only be warned of.
RULES = (
    # Values that cannot work together, whether the command or a config file set them.
    _conflict(
        lambda job: job.is_baseline and job.settings.variant.chosen,
        "variant={s.variant.name} is a form of LiLaN, not of baseline={s.baseline.name}: give one.",
    ),
    _conflict(
        lambda job: job.is_baseline and not job.hparams.clock,
        "baseline={s.baseline.name} has no clock to remove: leave out hparams.clock.",
    ),
    _conflict(
        lambda job: job.network == "node" and job.settings.trainer.compile,
        "a neural ODE's iterations cannot be compiled: leave out trainer.compile.",
    ),
    _conflict(
        lambda job: job.step and job.network == "node",
        "a neural ODE would integrate within every step, as a solver does: choose another baseline.",
    ),
    _conflict(
        lambda job: job.is_fitted_directly and (job.step or job.settings.trainer.ranks > 1),
        "baseline={s.baseline.name} is fitted to whole trajectories, at once and on one device: leave out task=step "
        "and trainer=ddp.",
    ),
    _conflict(
        lambda job: job.is_fitted_directly and job.network != POLYNOMIAL and job.hparams.target_error,
        "baseline={s.baseline.name} has no size to choose: leave out hparams.target_error, or use baseline=polynomial.",
    ),
    _conflict(
        lambda job: job.settings.select is True and (job.step or job.has_signals or job.settings.trainer.ranks > 1),
        "select=true compares models of whole trajectories without signals, on one device. Leave it out.",
    ),
    _conflict(
        lambda job: job.step and job.hparams.name == "paper",
        "the paper has no settings for task=step: choose another preset of hparams.",
    ),
    _conflict(
        lambda job: job.step and job.is_imported,
        "task=step solves states of its own, so it needs an equation: name a problem that has one.",
    ),
    _conflict(
        lambda job: job.is_imported and job.hparams.rounds,
        "problem=data has no equation with which to add solves: leave out hparams.rounds.",
    ),
    _conflict(
        lambda job: job.hparams.target_error and (job.step or job.settings.trainer.ranks > 1),
        "hparams.target_error is for whole trajectories on one device: leave it out.",
    ),
    _conflict(
        lambda job: job.is_imported and (job.settings.data.solver or job.settings.data.shard),
        "problem=data solves nothing: leave out data.solver and data.shard.",
    ),
    _conflict(
        lambda job: job.is_equation and job.settings.data.runs,
        "data.runs is a Simulator's budget, and {s.problem.name} is none. Use data.train.",
    ),
    _conflict(lambda job: job.is_simulator and job.hparams.rounds, f"hparams.rounds {_NO_BUDGET}"),
    _conflict(
        lambda job: job.has_no_signals and job.network == GRU,
        "baseline=gru follows signals, and there are none here. Choose another baseline.",
    ),
    _conflict(
        lambda job: job.has_signals and job.network not in ("lilan", GRU),
        "baseline={s.baseline.name} cannot take signals. Use baseline=gru, or leave it out for LiLaN.",
    ),
    _conflict(
        lambda job: job.has_signals and job.network == "lilan" and job.settings.variant.name != "full",
        "variant={s.variant.name} cannot take signals, whose states share one latent. Use full.",
    ),
    _conflict(
        lambda job: job.has_signals and job.hparams.name == "paper",
        "the paper has no settings for signals. Choose another preset of hparams.",
    ),
    _conflict(lambda job: job.has_signals and not job.hparams.clock, f"hparams.clock {_WHOLE_RUNS}"),
    _conflict(lambda job: job.has_signals and job.hparams.rounds, f"hparams.rounds {_WHOLE_RUNS}"),
    _conflict(lambda job: job.has_signals and job.hparams.skip_times, f"hparams.skip_times {_WHOLE_RUNS}"),
    _conflict(lambda job: job.has_signals and job.hparams.time_stride > 1, f"hparams.time_stride {_WHOLE_RUNS}"),
    _conflict(
        lambda job: job.is_record and (job.hparams.target_error or job.hparams.trajectories),
        "a measured record is learnt whole, at one size. Leave out hparams.target_error and hparams.trajectories.",
    ),
    _conflict(
        lambda job: job.is_steady and job.network == "node",
        "a neural ODE integrates over time, and these runs are steady. Choose another baseline.",
    ),
    _conflict(
        lambda job: job.is_steady and (job.hparams.skip_times or job.hparams.front_clock is True),
        "these runs are steady, so they have no times to skip and no front. Leave out hparams.skip_times and "
        "hparams.front_clock.",
    ),
    # Keys that are refused whatever their value.
    _Rule(
        r"scaling\.time|hparams\.(time_stride|times_per_trajectory|front_.*|interpolate)",
        lambda job: job.is_steady,
        "{key} means nothing here, since these runs are steady. Leave it out.",
    ),
    _Rule(
        r"scaling\.same_row",
        lambda job: job.has_no_signals or job.is_equation or job.is_simulator,
        "{key} is for imported data with signals, and this is none. Leave it out.",
    ),
    _Rule(
        r"data\.(sampling|train|val|test|calibration|runs|seed|own_times|audit)",
        lambda job: job.is_imported,
        "{key} means nothing here, since problem=data samples nothing (hparams.trajectories trains on fewer). "
        "Leave it out.",
    ),
    _Rule(
        r"(scaling|symmetry)\..*|data\.(solver|own_times|runs|folds)|hparams\.(times_per_trajectory|loss|norm_weight"
        r"|spread_weight|time_stride|skip_times|validation_trajectories|corner_share|front_.*|interpolate|target_.*"
        r"|fold_share|penalty|teacher|smooth_factor)",
        lambda job: job.step,
        "{key} means nothing here, since task=step learns single steps, with a scaling and a loss of its own. "
        "Leave it out.",
    ),
    _Rule(
        r"hparams\.exponential_clock",
        lambda job: job.is_baseline or not job.hparams.clock,
        "{key} means nothing here, since this network has no clock. Leave it out.",
    ),
    _Rule(r"data\.(train|val|test|calibration|solver)", lambda job: job.is_simulator, f"{{key}} {_NO_BUDGET}"),
    _Rule(r"data\.own_times", lambda job: job.is_simulator and job.has_no_signals, f"{{key}} {_NO_BUDGET}"),
    _Rule(
        r"data\.(shortest|longest)_step|hparams\.(layers|rate_width|oscillating|linear_paths)",
        lambda job: job.has_no_signals,
        "{key} is for signals, and there are none here. Leave it out.",
    ),
    _Rule(
        r"symmetry\..*|scaling\.time|data\.calibration"
        r"|hparams\.(exponential_clock|front_.*|interpolate|corner_share|penalty|teacher|smooth_factor)",
        lambda job: job.has_signals,
        f"{{key}} {_WHOLE_RUNS}",
    ),
    _Rule(
        r"data\.folds|hparams\.fold_share",
        lambda job: job.has_signals and job.is_held_out and not job.may_use_folds,
        "{key} means nothing with signals, unless the runs are a Simulator's. Leave it out.",
    ),
    # Keys that have no effect on this model.
    _Rule(
        r"hparams\.(steps|epochs)",
        lambda job: job.is_fitted_directly,
        f"{{key}} has no effect on the model, since {_DIRECTLY}. It only sets how long the small networks for the "
        "error estimate and for a run's end are trained.",
        refuses=False,
    ),
    _warn(
        r"(hparams|baseline)\.(width|latent|depth)|hparams\.(parameters|clock|front_.*|interpolate|batch_size|loss"
        r"|times_per_trajectory|optimizer|learning_rate|momentum|weight_decay|schedule|warmup_steps|.*_weight|rounds"
        r"|validations|corner_share|fold_share|penalty|teacher|smooth_factor)|symmetry\.(patch|mirror|sign)"
        r"|trainer\.(?!threads|fused).*|callbacks(\..*)?",
        lambda job: job.is_fitted_directly,
        _DIRECTLY,
    ),
    _warn(
        r"variant|hparams\.(width|latent|depth|parameters|clock|exponential_clock)|baseline\.(width|latent|depth)",
        lambda job: job.is_refit,
        "step.start gives the network",
    ),
    _warn(r"hparams\.clock", lambda job: job.is_baseline, "baseline={s.baseline.name} has no clock"),
    _warn(
        r"hparams\.(width|depth|parameters)",
        lambda job: job.has_own_size and job.baseline.width,
        "baseline.width is set",
    ),
    _warn(r"hparams\.width", lambda job: job.hparams.parameters, "the width is chosen to match hparams.parameters"),
    _warn(r"hparams\.depth", lambda job: job.has_own_size, "baseline.depth sets the depth of a baseline"),
    _warn(
        r"hparams\.latent",
        lambda job: job.has_own_size and (job.baseline.latent or job.network in ("direct", "node")),
        "baseline={s.baseline.name} takes neither its latent size nor its parameter count from LiLaN here",
    ),
    _warn(
        r"hparams\.(latent|layers|rate_width)",
        lambda job: job.network == GRU and job.baseline.latent and not job.hparams.parameters,
        "baseline.latent sets the size of the GRU",
    ),
    _warn(r"hparams\.(oscillating|linear_paths)", lambda job: job.network == GRU, "a GRU has gates in place of modes"),
    _warn(r"baseline\.(width|depth)", lambda job: job.network in ("lilan", GRU), "hparams sets this network's size"),
    _warn(r"baseline\.latent", lambda job: job.network == "lilan", "hparams sets this network's size"),
    _warn(r"baseline\.latent", lambda job: job.network in ("direct", "node"), "this network has no latent"),
    _warn(r"baseline\.(solver|solver_steps|tolerance)", lambda job: job.network != "node", "this is no neural ODE"),
    _warn(
        r"baseline\.tolerance",
        lambda job: job.baseline.solver in ("euler", "midpoint", "rk4"),
        "baseline.solver={s.baseline.solver} takes fixed, explicit steps",
    ),
    _warn(r"hparams\.interpolate", lambda job: job.network == "node", "a neural ODE has no C kernel, and so no knots"),
    _warn(
        r"hparams\.(teacher|smooth_factor)",
        lambda job: job.network == "node",
        "a neural ODE learns from whole runs, and is not distilled from a teacher",
    ),
    _warn(r"hparams\.penalty", lambda job: job.network in ("node", CUSTOM), "this network's weights are not penalised"),
    # Keys that have no effect on this source of runs.
    _warn(
        r"problem\.(?!name|source).*|step\.(rates|substeps|flames|flame_T)",
        lambda job: job.is_no_mechanism and not job.is_refit,
        "this problem is no mechanism",
    ),
    _warn(
        r"problem\..*",
        lambda job: job.settings.problem.name == "mechanism" and not (job.settings.problem.file or job.is_refit),
        "the Mechanism that was passed in Python is used as it is",
    ),
    _warn(r"problem\.source|data\.(shortest|longest)_step", lambda job: job.is_imported, "problem=data solves nothing"),
    _warn(
        r"data\.folds",
        lambda job: job.is_held_out and (job.is_equation or job.settings.data.folds),
        "this job is validated on held-out runs. Only few runs of a Simulator, or few imported runs without splits of "
        "their own, are cross-validated",
    ),
    _warn(r"hparams\.(fold_share|teacher|smooth_factor)", lambda job: job.is_held_out, "no runs are cross-validated"),
    _warn(
        r"hparams\.penalty|scaling\.pca",
        lambda job: job.is_untransformed,
        "it is for a Simulator, and for imported runs that are cross-validated, hold fields or end early",
    ),
    _warn(
        r"hparams\.corner_share",
        lambda job: job.is_transformed or (job.grid and job.grid.is_input),
        "this job does not train on the corners of a box of inputs",
    ),
    _warn(r"symmetry\.(shift|patch)", lambda job: job.lacks_symmetry("shift"), "this is no PDE with a shift symmetry"),
    _warn(r"symmetry\.mirror", lambda job: job.lacks_symmetry("mirror"), "this is no PDE with a mirror symmetry"),
    _warn(r"symmetry\.sign", lambda job: job.lacks_symmetry("sign"), "this is no PDE with a sign symmetry"),
    _warn(r"hparams\.(norm|spread)_weight", lambda job: job.grid, "a PDE's loss is the relative error of its field"),
    # The values that these three rules pass over are refused once the data is read.
    _warn(r"hparams\.front_.*", lambda job: job.grid and job.hparams.front_clock is not True, "this is a PDE"),
    _warn(r"data\.own_times", lambda job: job.grid and job.settings.data.own_times is not True, "this is a PDE"),
    _warn(
        r"scaling\.(states|totals)",
        lambda job: job.grid and job.scaling.states in ("auto", "linear") and job.scaling.totals in ("auto", "none"),
        "a PDE's field is scaled linearly and as a whole",
    ),
    # Keys that another key switches off.
    _warn(r"hparams\.front_(?!clock).*", lambda job: not job.hparams.front_clock, "hparams.front_clock is false"),
    _warn(r"hparams\.interpolate", lambda job: job.hparams.front_clock is True, "a clock for fronts has no knots"),
    _warn(r"hparams\.momentum", lambda job: job.hparams.optimizer != "soap", "it is for hparams.optimizer=soap"),
    _warn(r"hparams\.(norm|spread)_weight", lambda job: job.hparams.loss != "mixed", "it is for hparams.loss=mixed"),
    _warn(r"hparams\.smooth_factor", lambda job: not job.hparams.teacher, "hparams.teacher is false"),
    _warn(r"hparams\.target_minutes", lambda job: job.is_fitted_directly, _DIRECTLY),
    _warn(r"hparams\.target_minutes", lambda job: not job.hparams.target_error, "there is no hparams.target_error"),
    _warn(
        r"symmetry\.patch",
        lambda job: job.settings.symmetry.shift not in ("auto", "patches"),
        "it is for symmetry.shift=patches",
    ),
    _warn(r"step\.substeps", lambda job: job.step and not (job.step.rates or job.is_refit), "step.rates is false"),
    _warn(r"trainer\.start_seconds", lambda job: job.settings.trainer.ranks == 1, "there is only one rank"),
    _warn(r"logger\.(project|group)", lambda job: not job.settings.logger.wandb, "W&B is switched off"),
    _warn(r"sweep\..*", lambda job: job.settings.sweep.name == "grid", "it is for sweep=optuna"),
)


def check_keys(settings: Settings, kind: "JobKind | None" = None, source: "Problem | Header | None" = None) -> None:
    """Refuse the first setting that this job cannot use, and log a warning for each given key that has no effect.

    Without a `kind`, only what the settings alone show is refused, and nothing is logged. `source` is the job's
    problem, or else the header of its data set.
    """
    job = _Job(settings, kind, source)
    for rule in RULES:
        if rule.keys is None and rule.when(job):
            raise InputError(rule.message.format(s=settings))
    for key, rule in _matches(job):
        if rule.refuses and key in settings.given:  # Hydra's ++KEY forces a key, so that is only warned of.
            raise InputError(rule.message.format(key=key, s=settings))
    for key, rule in _matches(job) if kind else ():
        logging.getLogger("lilan").warning(rule.message.format(key=key, s=settings))


def is_refused(settings: Settings, key: str) -> bool:
    """Return whether the settings alone show that a job would refuse this key."""
    job = _Job(settings.model_copy(update={"given": frozenset([key])}), None, None)
    return any(rule.refuses for _, rule in _matches(job))


def _matches(job: _Job) -> Iterator[tuple[str, _Rule]]:
    """Yield each given key that this job cannot use, with the first rule that says so."""
    for key in sorted({key.lstrip("+") for key in job.settings.given}):
        if rule := next((one for one in RULES if one.keys and re.fullmatch(one.keys, key) and one.when(job)), None):
            yield key, rule

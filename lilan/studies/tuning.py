"""Short runs, called pilots, which choose each series' settings on validation data and measure its pace."""

import math
from dataclasses import dataclass, field

from lilan.jobs.config import compose_settings
from lilan.jobs.settings import Settings
from lilan.nets.architecture import CUSTOM
from lilan.studies.cells import Cell, architecture_of, merged
from lilan.studies.definition import Series, Study
from lilan.studies.jobs import run_jobs
from lilan.sweeps.launch import Launcher, Outcome

MIN_STEPS = 8  # Even the slowest series gets this many steps, so that its job trains and can be timed.
PROBE_STEPS = 40  # A run of this many steps gives a first, rough time per step, at little cost even for a slow series.
MIN_SLOWDOWN = 4  # That rough time shortens a series' pilots only if it is at least this many times the first's.
DEPTHS = (3, 4, 5, 6)  # Pilots try the two of these depths that are nearest to a method's own.
MOMENTA = (0.95, 0.99)  # Pilots try these momenta, which lie on either side of the usual default.
WITHOUT_LATENT = ("direct", "node", CUSTOM)
RATE, MOMENTUM = "hparams.learning_rate=", "hparams.momentum="
AS_PILOT = ["test=false", "hparams.validations=1", "logger=csv"]


@dataclass(frozen=True)
class Pilot:
    choice: list[str]  # the overrides that it tried
    outcome: Outcome

    @property
    def seconds_per_step(self) -> float:
        return self.outcome.metrics["train_seconds"] / self.outcome.metrics["steps"]


@dataclass
class Tuning:
    """The pilots that have been run so far for one cell, and the best settings among them."""

    cell: Cell
    series: Series
    steps: int  # the steps of the cell's full job
    pilots: list[Pilot] = field(default_factory=list)  # Failed pilots are left out.

    @property
    def best(self) -> list[str]:
        return min(self.pilots, key=lambda pilot: pilot.outcome.validation_error).choice if self.pilots else []

    @property
    def sizes(self) -> list[str]:
        return _without_optimiser(self.best)

    @property
    def of_best_sizes(self) -> list[Pilot]:
        """The pilots that differ from the best in rate and momentum alone, best first."""
        alike = [pilot for pilot in self.pilots if _without_optimiser(pilot.choice) == self.sizes]
        return sorted(alike, key=lambda pilot: pilot.outcome.validation_error)

    @property
    def seconds_per_step(self) -> float | None:
        """The shortest time per step of any pilot, since whatever else the machine does can only add to it."""
        return min((pilot.seconds_per_step for pilot in self.of_best_sizes), default=None)


def tune(study: Study, cells: list[Cell], launcher: Launcher) -> list[Tuning]:
    """Tune each cell by coordinate search: a round of pilots varies one setting of the best pilot so far."""
    every = [Tuning(cell, study.series[cell.series], cell.plain.steps) for cell in cells]
    tunings = [tuning for tuning in every if tuning.series.takes_steps]
    if study.equal_time:
        _equalise_time(tunings, _probe_paces(tunings, launcher))
        for tuning in tunings:  # So brief a run tells only which series are far slower than the first.
            if MIN_SLOWDOWN * tuning.steps > tuning.cell.plain.steps:
                tuning.steps = tuning.cell.plain.steps
    _run_round(launcher, [(tuning, [[f"{RATE}{rate}"] for rate in tuning.series.rates]) for tuning in tunings])
    for turn in range(max((len(tuning.series.tune) for tuning in tunings), default=0)):
        going_on = [tuning for tuning in tunings if turn < len(tuning.series.tune)]
        _run_round(launcher, [(tuning, _alternatives(tuning, tuning.series.tune[turn])) for tuning in going_on])
    if study.equal_time:
        _equalise_time(tunings, [tuning.seconds_per_step for tuning in tunings])
    return every


def _probe_paces(tunings: list[Tuning], launcher: Launcher) -> list[float | None]:
    jobs = []
    for tuning in tunings:
        brief = [f"hparams.steps={min(PROBE_STEPS, tuning.steps)}", "hparams.validation_trajectories=1"]
        slowest_rate = [f"{RATE}{min(tuning.series.rates)}"] if tuning.series.rates else []
        jobs.append(merged(tuning.cell.overrides, AS_PILOT, brief, slowest_rate))
    outcomes = run_jobs(launcher, jobs)
    return [Pilot([], outcome).seconds_per_step if outcome.metrics else None for outcome in outcomes]


def _equalise_time(tunings: list[Tuning], paces: list[float | None]) -> None:
    """Give each series as many steps as fit in the time of its problem's first series. `paces` are seconds a step."""
    first_pace: dict[str, float | None] = {}
    for tuning, pace in zip(tunings, paces, strict=True):
        reference = first_pace.setdefault(tuning.cell.problem, pace)
        if pace and reference:
            seconds = tuning.cell.plain.steps * reference
            tuning.steps = max(MIN_STEPS, round(seconds / pace))


def _run_round(launcher: Launcher, trials: list[tuple[Tuning, list[list[str]]]]) -> None:
    """Run a pilot for each change to each tuning's best choice, and record those that succeed."""
    planned = [(turn, one, merged(one.best, change)) for one, changes in trials for turn, change in enumerate(changes)]
    # A problem's series take turns, so that a change in the machine's speed falls on all alike.
    planned.sort(key=lambda plan: (plan[1].cell.problem, plan[0]))

    jobs = []
    for _, tuning, choice in planned:
        steps = max(MIN_STEPS, math.ceil(tuning.series.pilot * tuning.steps))
        jobs.append(merged(tuning.cell.overrides, choice, AS_PILOT, [f"hparams.steps={steps}"]))
    for (_, tuning, choice), outcome in zip(planned, run_jobs(launcher, jobs), strict=True):
        if outcome.metrics:
            tuning.pilots.append(Pilot(choice, outcome))


def _alternatives(tuning: Tuning, key: str) -> list[list[str]]:
    """List the overrides that try other values of one setting. The width follows a size, to keep the parameters."""
    settings, plain = compose_settings(tuning.cell.overrides), tuning.cell.plain
    if key == "momentum":
        return [[f"{MOMENTUM}{momentum}"] for momentum in MOMENTA if momentum != settings.hparams.momentum]
    is_baseline = settings.baseline.name != "none"
    if key == "depth":
        own = settings.baseline.depth if is_baseline else settings.hparams.depth
        values = sorted((depth for depth in DEPTHS if depth != own), key=lambda depth: abs(depth - own))[:2]
    else:
        values = _other_latents(settings, plain.states)
    if is_baseline:
        return [[f"baseline.{key}={value}"] for value in values]
    return [[f"hparams.{key}={value}", f"hparams.parameters={plain.parameters}"] for value in values]


def _other_latents(settings: Settings, n_states: int) -> list[int]:
    """Return half and twice the method's latent size, as far as its definition allows."""
    architecture = architecture_of(settings)
    if architecture.method in WITHOUT_LATENT:
        return []
    latents = {max(1, architecture.latent // 2), 2 * architecture.latent}
    if settings.baseline.latent_range == "narrow":
        latents = {min(latent, n_states) for latent in latents}
    if settings.baseline.latent_range == "wide":
        latents = {max(latent, architecture.n_outputs) for latent in latents}
    return sorted(latents - {architecture.latent})


def _without_optimiser(choice: list[str]) -> list[str]:
    return [line for line in choice if not line.startswith((RATE, MOMENTUM))]

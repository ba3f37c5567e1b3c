"""The definition of a study, as a file in conf/study gives it."""

from collections.abc import Sequence
from typing import Any, Literal

from omegaconf import OmegaConf
from pydantic import NonNegativeInt, PositiveFloat, ValidationError

from data_gen.base.errors import InputError
from data_gen.base.record import Record, explain
from lilan.jobs.search_path import SearchPath


class Series(Record):
    """One curve of a study. In its overrides, {x} is the study's value and {parameters} the default network's size."""

    overrides: list[str] = []
    rates: list[PositiveFloat] = []  # learning rates to choose from, by short runs called pilots
    pilot: PositiveFloat = 0.1  # the fraction of the series' steps that a pilot takes
    tune: list[Literal["depth", "latent", "momentum"]] = []  # what further pilots choose, in this order
    needs_symmetry: bool = False
    least_states: NonNegativeInt = 0  # a problem with fewer states does not get this series

    @property
    def takes_steps(self) -> bool:
        return "baseline=gaussian_process" not in self.overrides


class Study(Record):
    """A comparison of several series of training jobs on several problems, with its figure and published results."""

    title: str
    method: str  # the description on the study's page
    finding: str | None = None  # the paper's finding
    problems: list[str]
    overrides: list[str] = []
    series: dict[str, Series]
    x: str | None = None  # the name of the quantity that takes the `values`
    values: list[int] = []
    values_by_problem: dict[str, list[int]] = {}
    equal_time: bool = False  # each series takes as many steps as fit in the time of the first
    close_seeds: list[NonNegativeInt] = []  # further seeds for series whose errors lie within a factor of two
    sizes: list[PositiveFloat] = []  # each series runs again with so many times its parameters
    figure: Literal["over_time", "over_time_and_loss", "against_x", "band", "against_cost"]
    published: dict[str, dict[str, Any]] = {}  # the paper's relative errors, by problem, series and perhaps value
    between_times: bool = False  # whether the error halfway between the stored times is measured too
    takes_a_baseline: bool = False  # whether a baseline that the user names becomes a further series

    def with_users_baseline(self, given: list[str]) -> tuple["Study", list[str]]:
        """Return the study with the user's baseline as a further series, and the overrides that remain for all jobs."""
        own = [line for line in given if line.startswith(("baseline=", "baseline.source="))]
        name = next((line.partition("=")[2] for line in own if line.startswith("baseline=")), "custom")
        if not (self.takes_a_baseline and own) or name in (*self.series, "none"):
            return self, given
        own = [f"baseline={name}", *(line for line in given if line.startswith("baseline."))]
        first = next(iter(self.series.values()))
        series = Series(overrides=own, rates=first.rates, pilot=first.pilot, tune=first.tune)
        left = [line for line in given if line not in own]
        return self.model_copy(update={"series": self.series | {name: series}}), left


def load_study(name: str, overrides: Sequence[str], path: SearchPath | None = None) -> Study:
    """Read the named study's file, and apply the `overrides`, each of which is study.KEY=VALUE."""
    path = path or SearchPath()
    names = sorted({file.stem for folder in path.folders for file in folder.glob("study/*.yaml")})
    if name not in names:
        raise InputError(f"there is no study '{name}'. Choose from {', '.join(names)}, suite.")
    lines = [override.removeprefix("study.") for override in overrides]
    try:
        content: Any = OmegaConf.to_container(
            OmegaConf.merge(OmegaConf.load(str(path.find(f"study/{name}.yaml"))), OmegaConf.from_dotlist(lines))
        )
        if any(line.startswith("values=") for line in lines):
            content["values_by_problem"] = {}
        return Study(**content)
    except ValidationError as error:
        raise InputError(f"study.{explain(error)}.") from None
    except Exception:
        raise InputError(
            f"cannot read {' '.join(overrides)}. Write study.KEY=VALUE, as in study.values=[1,2]."
        ) from None

"""A job's whole config as typed values. docs/configuration.md describes each key."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    field_validator,
    model_serializer,
    model_validator,
)

from data_gen.base.errors import InputError
from data_gen.base.record import Record, explain
from data_gen.sets.sampling import Sampling
from data_gen.signals.draws import Pace
from lilan.nets.architecture import Variant
from lilan.scaling.choose import ScalingChoices
from lilan.training.settings import Baseline, FitConfig, Hparams, Symmetry, TrainerConfig

Range = PositiveFloat | tuple[PositiveFloat, PositiveFloat]


class ProblemChoice(Record):
    """The `problem` group: a problem's name or source, and the arguments of a Mechanism."""

    name: str
    source: str | None = None
    # In the arguments of a Mechanism, None stands for its default.
    file: str | None = None
    fuel: str | None = None
    oxidizer: str | None = None
    mixture: str | dict[str, float | tuple[float, float] | str] | None = None
    delay: str | float | None = None
    reactor: Literal["constant_pressure", "constant_volume"] | None = None
    uncertain: int | dict[int | str, float] | None = None
    T: Range | None = None
    p: Range | None = None
    phi: Range | None = None
    end: PositiveFloat | None = None
    phase: str | None = None
    thermo: str | None = None
    transport: str | None = None

    @property
    def is_builtin(self) -> bool:
        return self.name not in ("custom", "data", "mechanism") and not (self.source or self.file)

    @model_serializer(mode="wrap")
    def _only_its_own_keys(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        return {key: value for key, value in dump(self).items() if key in self.model_fields_set | {"source"}}


class TaskChoice(Record):
    name: Literal["trajectory", "step"]


class Step(Record):
    """The `step` group, which only task=step has."""

    dt: Range | None
    states: str | None
    start: str | None
    rates: bool
    substeps: int = Field(ge=2, le=16)
    trajectories: int = Field(gt=0, le=100_000)
    flames: int = Field(ge=0, le=1000)
    flame_T: tuple[PositiveFloat, PositiveFloat]
    test_runs: int = Field(gt=0, le=1000)
    test_steps: int = Field(gt=0, le=1_000_000)

    @field_validator("dt", "flame_T")
    @classmethod
    def _increases(cls, given: Range | None) -> Range | None:
        if isinstance(given, tuple) and given[0] > given[1]:
            raise ValueError("must be [LOW, HIGH]")
        return given


class VariantChoice(Record):
    name: Variant
    chosen: bool  # It is true if the user chose the variant, and false if the problem did.


class Data(Record):
    """The `data` group, which says which runs are made and how they are split."""

    path: str | None
    sampling: Literal["grid", "sobol", "random"]
    train: int = Field(gt=1)
    val: PositiveInt
    test: PositiveInt
    calibration: PositiveInt
    seed: NonNegativeInt
    solver: str | None
    own_times: Literal["auto"] | bool
    audit: int = Field(ge=0, le=1000)
    shard: str | None
    runs: int | None = Field(None, ge=4, le=1_000_000)
    folds: int | None = Field(None, ge=2, le=100)
    shortest_step: PositiveFloat | None = None
    longest_step: PositiveFloat | None = None

    @field_validator("shard")
    @classmethod
    def _is_a_shard(cls, shard: str | None) -> str | None:
        parts = re.fullmatch(r"(\d+)/(\d+)", shard or "0/1")
        if not parts or int(parts[1]) >= int(parts[2]):
            raise ValueError("must be INDEX/COUNT, with INDEX from 0 to COUNT - 1")
        return shard

    def to_sampling(self) -> Sampling:
        return Sampling(self.train, self.val, self.test, self.sampling, self.seed)

    def to_pace(self) -> Pace:
        return Pace(self.own_times is not False, self.shortest_step, self.longest_step)


def _by_target(group: Any) -> dict[str, Any]:
    """Return the entries with a _target_ from a group that holds them by name or in a list, or that is one itself."""
    if isinstance(group, list):
        group = {str(index): entry for index, entry in enumerate(group)}
    if not isinstance(group, dict):
        return {} if group is None else group
    entries = {name: entry for name, entry in group.items() if isinstance(entry, dict) and "_target_" in entry}
    rest = {name: entry for name, entry in group.items() if name not in entries}
    if "_target_" in rest:
        return {str(rest["_target_"]).rpartition(".")[2]: group}
    if stray := [name for name, entry in rest.items() if entry is not None]:
        raise ValueError(f"'{stray[0]}' is no key of this group, and no entry with a _target_")
    return entries


class Logger(Record):
    """The `logger` group: lilan's own dashboards, and any loggers of Lightning."""

    wandb: bool = False
    tensorboard: bool = False
    report: bool = True
    project: str = Field("lilan", pattern=r"^[^/\\#?%:]{1,128}$")
    group: str | None = None
    lightning: dict[str, dict[str, Any]] = {}  # It collects the group's other keys.

    @model_validator(mode="before")
    @classmethod
    def _finds_lightning_loggers(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        ours = {key: value for key, value in given.items() if key in cls.model_fields and not isinstance(value, dict)}
        theirs = {key: value for key, value in given.items() if key not in (*ours, "lightning")}
        return ours | {"lightning": given.get("lightning", {}) | _by_target(theirs)}


class Sweep(Record):
    name: Literal["grid", "optuna"]
    trials: PositiveInt = 1
    storage: str | None = None
    space: dict[str, str] = {}


class Settings(Record):
    """The checked config of one job."""

    seed: int = Field(ge=0, lt=2**63)
    run_dir: str | None
    data_dir: str
    resume: bool
    overwrite: bool
    test: bool = True
    select: Literal["auto"] | bool = "auto"
    problem: ProblemChoice
    variant: VariantChoice
    baseline: Baseline
    hparams: Hparams
    data: Data
    scaling: ScalingChoices
    symmetry: Symmetry
    trainer: TrainerConfig
    logger: Logger
    sweep: Sweep
    task: TaskChoice
    step: Step | None = None
    callbacks: Annotated[dict[str, dict[str, Any]], BeforeValidator(_by_target)] = {}
    defaulted: frozenset[str] = Field(frozenset(), exclude=True)  # Neither the user nor a preset fixed these keys.
    given: frozenset[str] = Field(frozenset(), exclude=True)  # The command's own overrides hold these keys.

    @property
    def method(self) -> str:
        return self.variant.name if self.baseline.name == "none" else self.baseline.name

    @property
    def label(self) -> str:
        return f"{self.problem.name}{'-step' if self.step else ''}-{self.method}-{self.hparams.name}"

    @property
    def fit_config(self) -> FitConfig:
        """The part of the settings that a model's fit needs."""
        substeps = self.step.substeps if self.step and self.step.rates else 0
        return FitConfig(
            hparams=self.hparams,
            variant=self.variant.name,
            baseline=self.baseline,
            scaling=self.scaling,
            symmetry=self.symmetry,
            seed=self.seed,
            substeps=substeps,
            folds=self.data.folds,
            start=Path(self.step.start).expanduser() if self.step and self.step.start else None,
        )

    def flat(self) -> dict[str, Any]:
        return flatten(self.model_dump(mode="json"))

    def changed(self, values: Mapping[str, Any]) -> Self:
        """Return a copy with these values, whose keys are written as in `flat`. They are not validated."""
        update: dict[str, Any] = {}
        for key, value in values.items():
            group, _, name = key.partition(".")
            update[group] = update.get(group, getattr(self, group)).model_copy(update={name: value}) if name else value
        return self.model_copy(update=update)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.resume and self.overwrite:
            raise ValueError("resume=true and overwrite=true contradict each other: give one")
        if self.problem.name == "data" and self.data.path is None:
            raise ValueError("problem=data needs a data set: add data.path=FILE")
        return self


def flatten(config: dict[str, Any]) -> dict[str, Any]:
    groups = {group: value for group, value in config.items() if isinstance(value, dict)}
    nested = {f"{group}.{key}": value for group, values in groups.items() for key, value in values.items()}
    return {key: value for key, value in config.items() if key not in groups} | nested


def parse_settings(config: dict[str, Any]) -> Settings:
    try:
        return Settings(**config)
    except ValidationError as error:
        raise InputError(f"{explain(error)}.") from None

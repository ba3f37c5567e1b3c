"""The typed settings of a fit. conf/ holds their values, and docs/configuration.md their meanings."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from data_gen.base.record import Record
from lilan.nets.architecture import CUSTOM, GAUSSIAN_PROCESS, MAX_SIZE, POLYNOMIAL, Variant
from lilan.scaling.choose import ScalingChoices
from lilan.training.options import check_option

# Lightning takes -1 for all devices. A count above the second value is taken for a typing error.
ALL_DEVICES, MAX_DEVICES = -1, 64

TARGET_MARGIN = 0.9  # A model must reach this fraction of a target error, since the validation runs are only a sample.


class Hparams(Record):
    """The config group `hparams`: the network's sizes, and how it is trained."""

    name: str
    width: int = Field(gt=0, le=MAX_SIZE)
    latent: int = Field(gt=0, le=MAX_SIZE)
    depth: int = Field(gt=0, le=16)
    parameters: PositiveInt | None
    clock: bool
    exponential_clock: bool
    front_clock: Literal["auto"] | bool
    front_marks: int = Field(ge=4, le=1024)
    front_width: int = Field(gt=0, le=MAX_SIZE)
    front_time_width: int = Field(0, ge=0, le=MAX_SIZE)
    layers: int = Field(8, gt=0, le=16)
    rate_width: int = Field(12, gt=0, le=MAX_SIZE)
    oscillating: Literal["auto"] | Annotated[float, Field(ge=0, le=1, strict=True)] = "auto"
    linear_paths: Literal["auto"] | bool = "auto"
    interpolate: bool
    target_error: float | None = Field(gt=0, lt=1)
    target_minutes: PositiveFloat
    steps: PositiveInt | None
    epochs: PositiveInt | None
    batch_size: int = Field(gt=0, le=1_000_000)
    times_per_trajectory: int | None = Field(gt=0, le=100_000)
    optimizer: Literal["soap", "adam", "rmsprop"]
    learning_rate: PositiveFloat
    momentum: float = Field(ge=0, lt=1)
    weight_decay: NonNegativeFloat
    schedule: Literal["quadratic", "linear", "constant"]
    warmup_steps: NonNegativeInt
    loss: Literal["mixed", "published", "relative", "squared"]
    norm_weight: NonNegativeFloat
    spread_weight: NonNegativeFloat
    validations: PositiveInt
    validation_trajectories: PositiveInt | None
    trajectories: PositiveInt | None
    corner_share: float = Field(ge=0, le=1)
    rounds: int = Field(ge=0, le=100)
    fold_share: float = Field(0.75, gt=0, le=10)
    penalty: NonNegativeFloat = 1.0
    smooth_factor: float = Field(1.0, gt=0, le=100)
    teacher: bool = True
    time_stride: PositiveInt
    skip_times: NonNegativeInt

    @model_validator(mode="after")
    def _has_a_budget(self) -> Self:
        if (self.steps is None) == (self.epochs is None):
            raise ValueError("give either hparams.steps or hparams.epochs")
        return self

    def total_steps(self, trajectories: int) -> int:
        if self.steps is not None:
            return self.steps
        assert self.epochs is not None
        steps_per_epoch = max(1, trajectories // self.batch_size)
        return self.epochs * steps_per_epoch


class Baseline(Record):
    """The config group `baseline`: which model is fitted instead of LiLaN, and its own sizes."""

    name: str
    network: str
    width: int | None = Field(None, gt=0, le=MAX_SIZE)
    latent: int | None = Field(None, gt=0, le=MAX_SIZE)
    latent_range: Literal["any", "narrow", "wide"] = "any"
    depth: int = Field(2, gt=0, le=16)
    solver: Literal[
        "implicit_euler", "euler", "midpoint", "rk4", "implicit_adams", "adaptive_heun", "bosh3", "dopri5", "dopri8"
    ] = "implicit_euler"
    solver_steps: int | None = Field(None, gt=0, le=100_000)
    tolerance: float = Field(1e-5, gt=0, lt=1)
    source: str | None = None
    closed_form: bool = False

    @model_validator(mode="after")
    def _has_its_source(self) -> Self:
        if (self.network == CUSTOM) != (self.source is not None):
            raise ValueError("baseline=custom and baseline.source=FILE.py:NAME go together")
        return self

    @property
    def is_fitted_directly(self) -> bool:
        """True for a model that is fitted in one call, without gradient steps."""
        return self.closed_form or self.network in (GAUSSIAN_PROCESS, POLYNOMIAL)

    @property
    def own_network(self) -> type | None:
        from lilan.nets.own import load_network  # Settings are checked before torch is imported.

        return load_network(self.source) if self.source else None


class Symmetry(Record):
    """The config group `symmetry`: how training uses the symmetries of a field."""

    shift: Literal["auto", "none", "augment", "phase", "patches"]
    patch: PositiveInt
    mirror: Literal["auto"] | bool
    sign: Literal["auto"] | bool


class TrainerConfig(Record):
    """The config group `trainer`: the devices and the precision. Further keys are options of Lightning's Trainer."""

    model_config = ConfigDict(extra="allow")

    accelerator: Literal["auto", "cpu", "cuda", "gpu"]
    devices: int | list[int]  # It says how many devices each node has, or which GPUs.
    num_nodes: PositiveInt
    precision: Literal["float32", "float64"]
    threads: int | None = Field(gt=0, le=1024)
    compile: bool
    fused: bool
    checkpoint_seconds: NonNegativeFloat
    start_seconds: PositiveFloat

    @property
    def named_devices(self) -> tuple[int, ...]:
        return tuple(self.devices) if isinstance(self.devices, list) else ()

    @property
    def insists_on_gpu(self) -> bool:
        return self.accelerator in ("cuda", "gpu") or bool(self.named_devices)

    @property
    def per_node(self) -> int:
        if self.devices != ALL_DEVICES:
            return len(self.devices) if isinstance(self.devices, list) else self.devices
        return max(1, self.gpu_count)

    @property
    def gpu_count(self) -> int:
        import torch  # Settings are checked before torch is imported.

        with warnings.catch_warnings(action="ignore"):
            return 0 if self.accelerator == "cpu" else torch.cuda.device_count()

    @property
    def ranks(self) -> int:
        return self.per_node * self.num_nodes

    @field_validator("devices", mode="before")
    @classmethod
    def _as_lightning_takes_them(cls, given: Any) -> Any:
        if isinstance(given, str):
            given = given.strip().replace("auto", str(ALL_DEVICES))
            with suppress(ValueError):
                given = [int(part) for part in given.split(",") if part.strip()] if "," in given else int(given)
        if isinstance(given, list | tuple):
            are_gpus = all(type(one) is int and one >= 0 for one in given) and len(set(given)) == len(given)
            if are_gpus and 0 < len(given) <= MAX_DEVICES:
                return list(given)
        elif type(given) is int and (given == ALL_DEVICES or 0 < given <= MAX_DEVICES):
            return given
        raise ValueError(
            f"must be a count up to {MAX_DEVICES}, a list of different GPUs such as [0,2], or auto for all"
        )

    @model_validator(mode="after")
    def _options_can_work(self) -> Self:
        for key in self.model_extra or {}:
            check_option(key)
        return self


@dataclass(frozen=True)
class FitConfig:
    """The settings that decide a model's fit, apart from the devices that it runs on."""

    hparams: Hparams
    variant: Variant
    baseline: Baseline
    scaling: ScalingChoices
    symmetry: Symmetry
    seed: int
    start: Path | None  # The run starts from the weights of this saved stepper.
    substeps: int  # A stepper's estimate from a mechanism's rates takes this many steps, and 0 turns it off.
    folds: int | None = None  # Few runs are cross-validated in this many folds.

    def with_hparams(self, **changes: Any) -> Self:
        return replace(self, hparams=self.hparams.model_copy(update=changes))

    def for_transformed_data(self, n_runs: int) -> Self:
        """Return the settings for runs that are already selected and thinned. An epoch stays one pass over `n_runs`."""
        steps = self.hparams.total_steps(n_runs)
        return self.with_hparams(trajectories=None, time_stride=1, skip_times=0, epochs=None, steps=steps)

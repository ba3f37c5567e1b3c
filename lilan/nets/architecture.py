"""The sizes and options that decide a network. A surrogate's file stores this record."""

import math
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, PositiveInt, PrivateAttr, model_validator

from data_gen.base.arrays import divide_up
from data_gen.base.record import Record, stored_as

Variant = Literal["full", "independent", "common_encoder", "common_decoder"]
MAX_SIZE = 8192  # No width or count may exceed this, so that a corrupt file cannot ask for a vast network.
CUSTOM = "custom"  # This method stands for a user's own network.
GAUSSIAN_PROCESS, POLYNOMIAL = "gaussian_process", "polynomial"
# A polynomial's arguments are clamped to this size, a little beyond the trained [-1, 1], where high degrees explode.
MAX_POLYNOMIAL_REACH = 1.25
DRIVEN, GRU = "driven_lilan", "gru"  # Only these methods take signals.
RELAX_LIBRARY, OSCILLATION_LIBRARY = Path(__file__).with_name("relax.c"), Path(__file__).with_name("oscillation.c")
Correlation = Literal["matern_32", "matern_52", "squared_exponential"]


class GaussianProcessSizes(Record):
    runs: int = Field(gt=0, le=MAX_SIZE)
    times: int = Field(gt=1, le=MAX_SIZE)
    bands: list[PositiveInt] = Field(min_length=1)  # Each band has this many principal components.
    correlations: list[Correlation]


class PolynomialSizes(Record):
    """The sizes of a polynomial chaos expansion. nets/polynomial.py describes it."""

    terms: int = Field(gt=0, le=MAX_SIZE)
    degree: int = Field(gt=0, le=64)  # No feature has a higher degree in any term.
    interactions: int = Field(gt=0, le=64)  # No term is a product of more features.
    components: int = Field(gt=0, le=MAX_SIZE)
    times: int = Field(gt=1, le=MAX_SIZE)  # Each component has this many B-spline coefficients for each output.
    spline_degree: int = Field(gt=0, le=9)


class Architecture(Record):
    """A network's method, with the sizes and options from which it can be built again."""

    method: str = Field(pattern="^[a-z][a-z0-9_]*$")  # This module of lilan.nets defines the `Network`.
    n_features: int = Field(gt=0)
    n_outputs: int = Field(gt=0)
    width: int = Field(gt=0, le=MAX_SIZE)
    latent: int = Field(gt=0, le=MAX_SIZE)
    depth: int = Field(2, gt=0, le=16)  # The decoder, or a method's only perceptron, has so many hidden layers.
    front_marks: int = Field(0, ge=0, le=1024)  # A clock that follows a front has so many marks, or else this is 0.
    front_width: int = Field(64, gt=0, le=MAX_SIZE)
    front_time_width: int = Field(0, ge=0, le=MAX_SIZE)  # This is 0 if no perceptron learns the front's time.
    # The clock's arc rounds the peaks, and the loss weighs them. A checkpoint before version 7 resumes without both.
    front_peaks: bool = False
    # These options apply to LiLaN.
    variant: Variant = "full"
    clock: bool = True
    exponential_clock: bool = True
    # These options apply to the neural ODE.
    solver: str = "implicit_euler"
    solver_steps: int = Field(32, gt=0, le=100_000)
    tolerance: float = Field(1e-5, gt=0, lt=1)
    sees_inputs: bool = True
    initial_degree: int = Field(1, ge=1, le=3)
    time_span: tuple[float, float] = (0.0, 1.0)
    # These options apply to the networks of signals.
    n_signals: int = Field(0, ge=0, le=MAX_SIZE)
    layers: int = Field(1, gt=0, le=16)  # The latent is divided equally among the layers.
    rate_width: int = Field(1, gt=0, le=MAX_SIZE)
    log_rates: tuple[float, float] = (0.0, 1.0)  # These belong to the slowest and the fastest time scale in training.
    # Each oscillating mode starts training at this (log decay rate, log angular frequency). They go layer by layer.
    initial_modes: list[tuple[float, float]] = Field(default_factory=list)
    linear_paths: bool = False  # If true, each perceptron has a linear map beside it.
    # These apply to the Gaussian process and the polynomial. Their weights are float64, as is their PyTorch module.
    polynomial: PolynomialSizes | None = None
    single_precision: bool = False  # The C kernel may compute in float32, since the model's error is far above that.
    gp: Annotated[GaussianProcessSizes | None, stored_as("process")] = None

    _network: type | None = PrivateAttr(None)  # This is a user's own class, which no file holds.

    @property
    def own_network(self) -> type | None:
        return self._network

    def with_network(self, network: type | None) -> Self:
        other = self.model_copy()
        other._network = network if self.method == CUSTOM else None
        return other

    @model_validator(mode="after")
    def _has_its_sizes(self) -> Self:
        if self.method == GAUSSIAN_PROCESS and not (self.gp and len(self.gp.bands) == len(self.gp.correlations)):
            raise ValueError("the sizes of its Gaussian process do not agree")
        if self.method == POLYNOMIAL and not (
            self.polynomial and self.polynomial.spline_degree < self.polynomial.times
        ):
            raise ValueError("the sizes of its polynomial do not agree")
        if (self.method in (DRIVEN, GRU)) != (self.n_signals > 0) or self.latent % self.layers:
            raise ValueError("its method, signals and layers do not agree")
        if len(self.initial_modes) % self.layers or 2 * len(self.initial_modes) > self.latent:
            raise ValueError("its oscillating modes do not fit its layers")
        return self

    @property
    def encoders(self) -> int:
        return self.n_outputs if self.variant in ("independent", "common_decoder") else 1

    @property
    def decoders(self) -> int:
        return self.n_outputs if self.variant in ("independent", "common_encoder") else 1

    @property
    def learns_front_time(self) -> bool:
        return self.front_marks > 0 and self.front_time_width > 0

    @property
    def front_sizes(self) -> list[int]:
        return [self.n_features, *[self.front_width] * 3, self.front_marks]

    @property
    def front_time_sizes(self) -> list[int]:
        return [self.n_features, *[self.front_time_width] * 3, 1]

    @property
    def n_drives(self) -> int:
        return self.n_features + self.n_signals

    @property
    def pairs(self) -> int:
        """The number of oscillating modes in each layer, each of which is a pair of latent components."""
        return len(self.initial_modes) // self.layers

    @property
    def start_sizes(self) -> list[int]:
        return [self.n_features, self.rate_width, self.latent]

    def layer_sizes(self, index: int) -> list[int]:
        """Return the sizes of a recurrent layer, which maps the drive and earlier layers to two outputs per latent."""
        own = self.latent // self.layers
        return [self.n_drives + index * own, self.rate_width, 2 * own]

    @property
    def decoder_sizes(self) -> list[int]:
        """The sizes of the decoder under signals, whose last hidden layer is halved to save work on many states."""
        hidden = self.hidden
        if self.n_outputs > self.width and self.depth > 1:
            hidden[-1] = divide_up(self.width, 2)
        return [self.n_drives + self.latent, *hidden, self.n_outputs]

    @property
    def step_feature(self) -> tuple[float, float, float]:
        """The constants (least, centre, gain) of a step's feature, gain * (log max(step, least) - centre)."""
        slowest, fastest = self.log_rates
        return math.exp(-fastest) / 100, -(slowest + fastest) / 2, 4 / (fastest - slowest)

    @property
    def hidden(self) -> list[int]:
        return [self.width] * self.depth

"""The scaling that a stepper carries. nets/step.py applies it in torch, and native/steps/ in C."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, model_validator

from data_gen.base.errors import listing
from data_gen.base.record import Record, stored_as
from data_gen.steps.law import StepLaw
from lilan.scaling.in_distribution import Ellipsoid, out_of_distribution_rows

# With rates. docs/steps.md gives the method.
TRACE = 1e-11  # a mole fraction that the network cannot tell from zero
LOOK_AHEAD = 0.7  # a substep's rate constants are taken at a temperature extrapolated by this much of the last one
GAIN = 0.2  # from the network's outputs to shares of the corrections
CORRECTIONS = 3  # for each species
MAX_LOSS = 1e12  # of a loss rate times the substep
MAX_WARMING = 0.25  # of the temperature, within the estimate
# For a gas.
NEWTON_STEPS = 6  # for the temperature
COLDEST, HOTTEST = 20.0, 20_000.0
# For every stepper.
MAX_EXPONENT = 40.0  # of the plain network's sinh
NEGLIGIBLE = 1e-30  # a gas's changes below this are dropped, so cold gas stays exactly as it is
SLACK = 1e-7  # of its own size, by which any amount may be moved to keep the totals
MARGIN = 1e-3  # of its size before the step, by which an amount that was used up may be moved
ROUNDS = 3  # of clipping and keeping the totals, before the whole change is cut short instead
MASS_SLACK = 1e-2  # a cell whose mass fractions are further from summing to one is out of range
RTOL_SHARE = 0.1  # of a call's tolerance: the rtol at which the solver takes the cells that are handed over
RTOL_RANGE = (1e-8, 5e-3)
MAX_SUBSTEPS = 1_000_000
MAX_FEATURE = 30.0


class Feature(Record):
    """gain * (x - centre), of the raw feature with this number."""

    number: NonNegativeInt
    centre: float
    gain: float


LEAST_CLUE = 1e-7  # the rounding of float32, which is added to each input of the error estimate
CLUE_CENTRE, CLUE_GAIN = -8.0, 0.25  # of the logarithm of such an input


class Column(Record):
    """One column of a cell. The trained range is [low, high]; `size` is its largest in training."""

    low: float
    high: float
    size: PositiveFloat
    knee: PositiveFloat  # below which the plain network sees it linearly, and above which in decades
    nonnegative: bool


class Output(Record):
    """An amount that the network changes.

    The plain network changes it by (dt / the longest dt) * pace * (|amount| + knee) * sinh(spread * output).
    """

    amount: NonNegativeInt
    pace: PositiveFloat = 1.0
    spread: float = 1.0


class StepScaling(Record):
    law: StepLaw
    substeps: int = Field(ge=0, le=16)  # of the first estimate from the rates; 0 for the plain network
    columns: list[Column]
    features: list[Feature] = Field(min_length=1)
    outputs: list[Output] = Field(min_length=1)
    example: list[float]  # a training cell
    in_distribution: Annotated[list[Ellipsoid], stored_as("familiar")] = []  # of the `traits`

    @property
    def n_features(self) -> int:
        return len(self.features)

    @property
    def n_outputs(self) -> int:
        return len(self.outputs) * (CORRECTIONS if self.substeps else 1)

    @property
    def n_raw_features(self) -> int:
        return 2 + self.law.n_amounts if self.substeps else 2 * len(self.columns)

    @property
    def time_scale(self) -> tuple[float, float]:
        """The centre and gain that take log dt to [-2, 2]."""
        low, high = np.log(self.law.dt)
        return float(low + high) / 2, 4 / float(high - low) if high > low else 0.0

    @property
    def mobility(self) -> np.ndarray:
        """How readily each amount moves to keep the totals. In a gas, this counts moles and not mass."""
        weight = np.abs(np.reshape(self.law.invariants, (-1, self.law.n_amounts))).sum(axis=0)
        return np.divide(1, weight, out=np.zeros_like(weight), where=weight > 0)

    @property
    def sizes(self) -> np.ndarray:
        """Each state's largest size in training."""
        return self.column("size")[: self.law.n_states]

    @property
    def n_clues(self) -> int:
        return 1 + (CORRECTIONS if self.substeps else 1)

    @property
    def traits(self) -> np.ndarray:
        """Weights (trait, column). A gas's elements decide if it is familiar, and an ODE's every column does."""
        if self.law.gas:
            return np.pad(self.law.invariants, ((0, 0), (self.law.first, 0)))
        return np.diag(1 / self.column("size"))

    def out_of_distribution(self, cells: np.ndarray) -> np.ndarray:
        return out_of_distribution_rows(self.in_distribution, cells @ self.traits.T)

    def column(self, name: str) -> np.ndarray:
        return np.array([getattr(column, name) for column in self.columns])

    def describe(self, names: list[str]) -> list[str]:
        law, gas = self.law, self.law.gas
        ranges = [f"{name} from {c.low:.4g} to {c.high:.4g}" for name, c in zip(names, self.columns, strict=True)]
        method = "the plain network"
        if gas and self.substeps:
            method = f"a correction to {self.substeps} substeps on the rates of {len(gas.reactions)} reactions"
        invariants = (
            f"{len(law.invariants)} elements and the enthalpy" if gas else f"{len(law.invariants)} linear invariants"
        )
        shown = listing(ranges[:2] if gas else ranges)
        return [f"dt: from {law.dt[0]:g} to {law.dt[1]:g}", shown, f"step: {method}", f"conserved: {invariants}"]

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        law = self.law
        agree = len(self.columns) == len(self.example) == law.n_states + law.n_inputs
        agree &= all(feature.number < self.n_raw_features for feature in self.features)
        agree &= all(output.amount < law.n_amounts for output in self.outputs)
        agree = agree and all(ellipsoid.fits(len(self.traits)) for ellipsoid in self.in_distribution)
        if not agree or self.substeps == 1 or (self.substeps and not (law.gas and law.gas.reactions)):
            raise ValueError("the sizes in the scaling do not agree")
        return self

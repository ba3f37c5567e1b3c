"""Read and write surrogate.safetensors, which holds weights and JSON metadata. Nothing in it is unpickled or run."""

import hashlib
import json
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
import safetensors.numpy
from pydantic import Field, NonNegativeInt, ValidationError, model_validator
from safetensors import SafetensorError, safe_open

from data_gen.base.errors import InputError, first_line
from data_gen.base.files import write_file
from data_gen.base.record import Record, explain, stored_as
from data_gen.base.shapes import Shapes
from lilan.nets.architecture import GAUSSIAN_PROCESS, POLYNOMIAL, Architecture
from lilan.scaling.error_measure import PREFIX, ErrorEstimate
from lilan.scaling.held_out_errors import HELD_OUT
from lilan.scaling.input_design import InputDesign
from lilan.scaling.intervals import IntervalModel
from lilan.scaling.knots import Knots
from lilan.scaling.layout import BASIS, Layout
from lilan.scaling.spec import Scaling

# Each version adds to the format, so an older file is one without the later additions.
#   2: steppers, error estimates, the ellipsoids of in-distribution inputs, fronts and knots
#   3: the front's time, and more kinds of reaction
#   4: invariants of states that the network gives as roots, choices, fields, end times, failures and Gaussian processes
#   5: signals
#   6: more kinds of front, which are stored whether or not a perceptron learns their time
#   7: the linear constraints and the design of imported inputs, PCA and a failure region under signals, meshes,
#      polynomials, combinations of models, each state's error measure, the offsets of states and fields, intervals,
#      and outputs without times
FORMAT_VERSION = 7
FILE_NAME = "surrogate.safetensors"
OWN_STATES = "own_states"  # This array holds no weights, but a sample of the user's own training data.
MEMBER = "lilan_member"  # The stored names of a member's weights begin with this, its number and an underscore.
DELAY_DOUBT = "delay_doubt"  # This key of a gas's origin says why its default delay may not be an experiment's.
# A larger file is refused before it is read, since all its arrays would be loaded into memory.
MAX_BYTES = 1_000_000_000
Weights = dict[str, np.ndarray]


class BaseMetadata(Record):
    """The metadata that the file of every task holds."""

    task: str = "trajectory"
    architecture: Architecture
    scaling: Any
    input_names: list[str]
    state_names: list[str]  # These name the inner states, which without a layout are the user's.
    units: dict[str, str] = {}
    error_estimate: Annotated[ErrorEstimate | None, stored_as("bound")] = None
    test_error: dict[str, float] = {}
    origin: dict[str, Any] = {}


M = TypeVar("M", bound=BaseMetadata)


class Member(Record):
    """A polynomial or a Gaussian process that supplies some inner `states` in place of a surrogate's main model."""

    architecture: Architecture
    scaling: Scaling
    states: list[NonNegativeInt] = Field(min_length=1)


class Metadata(BaseMetadata):
    """The metadata of a surrogate of trajectories, with or without signals."""

    task: Literal["trajectory"] = "trajectory"
    scaling: Scaling  # The scaling also holds the trained ranges.
    times: list[float]
    choices: dict[str, list[bool | int | str]] = {}
    layout: Layout | None = None
    domain: tuple[float, float] | None = None  # Only a PDE has one.
    knots: Knots | None = None
    intervals: IntervalModel | None = None
    input_design: InputDesign | None = None  # Only imported runs have one.
    is_steady: bool = False  # If true, the runs have no times, and the model holds them constant over `times`.
    scalars: list[str] = []  # These last outputs are per-run numbers, which the model holds constant in time.
    members: list[Member] = []  # Only a combination of models has any.

    @property
    def outputs(self) -> Shapes:
        return self.layout.shapes if self.layout else dict.fromkeys(self.state_names, ())

    @property
    def timeless_outputs(self) -> list[str]:
        """The names of the outputs that are not time series."""
        return list(self.outputs) if self.is_steady else self.scalars

    @property
    def has_fields(self) -> bool:
        return bool(self.domain or (self.layout and self.layout.decodes_fields))

    @property
    def signal_names(self) -> list[str]:
        return self.scaling.of_signals.names if self.scaling.of_signals else []

    @property
    def predicted_names(self) -> list[str]:
        """The names of the states that `predict` gives."""
        return self.layout.state_names if self.layout else self.state_names

    @property
    def n_predicted(self) -> int:
        """The number of states that `predict` gives."""
        return self.layout.n_states if self.layout else len(self.state_names)

    def of_member(self, member: Member) -> "Metadata":
        """Return the metadata that a member would have as a surrogate of the inner states."""
        shared = {key: getattr(self, key) for key in ("input_names", "state_names", "times", "choices")}
        return Metadata(architecture=member.architecture, scaling=member.scaling, **shared)

    @model_validator(mode="after")
    def _members_fit(self) -> Self:
        for member in self.members:
            self.of_member(member)  # This checks the member's own sizes.
            is_basis_model = member.architecture.method in (POLYNOMIAL, GAUSSIAN_PROCESS)
            if not is_basis_model or max(member.states) >= len(self.state_names) or self.signal_names:
                raise ValueError("its combined models do not fit each other")
            if self.knots and self.layout and not self.layout.is_plain:
                raise ValueError("it combines models, and has both knots and states to decode")
        return self

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        scaling, architecture = self.scaling, self.architecture
        found = (len(self.input_names), len(self.state_names), architecture.n_features, architecture.n_outputs)
        if found != (scaling.n_inputs, len(scaling.states), scaling.n_features, scaling.n_outputs):
            raise ValueError("its names, scaling and architecture do not agree")
        estimate = self.error_estimate
        if estimate and {len(estimate.sizes), len(estimate.steady), len(estimate.growing)} != {len(self.state_names)}:
            raise ValueError("its error estimate does not fit its states")
        if self.intervals and not (estimate and self.intervals.fits(scaling.n_inputs, self.n_predicted)):
            raise ValueError("its intervals do not fit its inputs and states")
        if architecture.learns_front_time and scaling.front is None:
            raise ValueError("its front does not fit its architecture")
        counts = {name: scale.options for name, scale in zip(self.input_names, scaling.inputs, strict=False)}
        if {name: len(options) for name, options in self.choices.items()} != {k: n for k, n in counts.items() if n}:
            raise ValueError("its choices do not fit its scaling")
        if layout := self.layout:
            ending_fits = layout.end_time_network is None or layout.end_time_network.n_features == scaling.n_features
            if layout.n_inner != len(self.state_names) or not ending_fits:
                raise ValueError("its layout does not fit its network")
            if any(scaling.signals or mesh.n_features != scaling.n_features for mesh in layout.meshes.values()):
                raise ValueError("a coordinate network does not fit its inputs")
            if layout.end_time_network and scaling.signals:
                raise ValueError("it has both signals and a network for the runs' end times")
        visited = scaling.of_signals and scaling.of_signals.visited
        box_fits = not visited or len(visited.low) == len(visited.high) == architecture.latent
        prior = scaling.of_signals and scaling.of_signals.prior
        box_fits &= not prior or prior.fits(architecture.latent, self.n_predicted)
        if len(scaling.signals) != architecture.n_signals or not box_fits:
            raise ValueError("its signals do not fit its network")
        if self.input_design and not set(self.input_design.distributions) <= set(self.input_names):
            raise ValueError("the distributions of its inputs do not fit their names")
        if self.scalars and (self.is_steady or list(self.outputs)[1:][-len(self.scalars) :] != self.scalars):
            raise ValueError("its per-run numbers are not the last of its outputs")
        if self.knots and architecture.front_marks:
            raise ValueError("it has both knots and a front's clock")
        return self


def member_prefix(index: int) -> str:
    """Return the start of the names of a member's weights in the file, and of its declarations in C."""
    return f"{MEMBER}{index}_"


def members_of(metadata: Metadata, weights: Weights) -> list[tuple[Metadata, Weights, list[int]]]:
    """Return the metadata and the weights of each member of a combination, with the states that it supplies."""
    members = []
    for index, member in enumerate(metadata.members):
        prefix = member_prefix(index)
        own = {name.removeprefix(prefix): array for name, array in weights.items() if name.startswith(prefix)}
        members.append((metadata.of_member(member), own, member.states))
    return members


def network_weights(weights: Weights) -> Weights:
    others = (PREFIX, BASIS, MEMBER, HELD_OUT)
    return {name: array for name, array in weights.items() if not name.startswith(others) and name != OWN_STATES}


def count_weights(weights: Weights) -> int:
    return sum(array.size for array in network_weights(weights).values())


def _check_bases(metadata: BaseMetadata, weights: Weights) -> None:
    if isinstance(metadata, Metadata) and metadata.layout:
        for part in metadata.layout.parts():
            if part.field and weights[metadata.layout.basis_name(part.name)].shape != (part.basis_rows, part.size):
                raise ValueError("the components of a field do not fit it")


def digest(weights: Weights) -> str:
    checksum = hashlib.sha256()
    for name in sorted(weights):
        checksum.update(f"{name}{weights[name].shape}".encode() + weights[name].tobytes())
    return checksum.hexdigest()


def write_surrogate(path: Path, metadata: BaseMetadata, weights: Weights) -> None:
    weights = {name: np.ascontiguousarray(array) for name, array in weights.items()}
    fields = {"format_version": FORMAT_VERSION, "weights_sha256": digest(weights), **metadata.model_dump()}
    write_file(path, safetensors.numpy.save(weights, {key: json.dumps(value) for key, value in fields.items()}))


def task_of(path: Path) -> str:
    """Return the task of a file or a run's folder. A file that names none is left for `read_surrogate` to report."""
    file = path / FILE_NAME if path.is_dir() else path
    try:
        with safe_open(file, "np") as opened:
            return str(json.loads((opened.metadata() or {})["task"]))
    except (SafetensorError, OSError, ValueError, KeyError):
        return "trajectory"


def read_surrogate(path: Path, kind: type[M]) -> tuple[M, Weights]:
    """Read and check the metadata and weights of a file or a run's folder. `BaseMetadata` opens that of any task."""
    if path.is_dir():
        path = path / FILE_NAME
    if not path.is_file():
        raise InputError(f"there is no surrogate at {path}. Give a {FILE_NAME} file, or a finished run's folder.")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than the {MAX_BYTES:,} bytes that a surrogate may have. Check the path.")
    try:
        with safe_open(path, "np") as file:
            texts = file.metadata() or {}
            version = int(texts["format_version"])
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, and this lilan reads up to {FORMAT_VERSION}. Upgrade lilan."
                )
            weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if digest(weights) != json.loads(texts["weights_sha256"]):
            raise ValueError("its weights do not match their checksum")
        keys = (field.alias or name for name, field in kind.model_fields.items())
        metadata = kind(**{key: json.loads(texts[key]) for key in keys if key in texts})
        _check_bases(metadata, weights)
        return metadata, weights
    except InputError:
        raise
    except (SafetensorError, ValueError, KeyError, TypeError) as error:
        if isinstance(error, ValidationError):
            cause = explain(error)
        elif isinstance(error, KeyError):
            cause = f"it has no {first_line(error)}"
        else:
            cause = first_line(error)
        raise InputError(
            f"{path} is corrupt, truncated or not a lilan surrogate ({cause}). Restore it or train again."
        ) from None

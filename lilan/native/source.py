"""The parts that all generated C has in common: the templates, the network's stages and the size of the stack."""

from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from data_gen.codegen.compiler import NativeUnavailable
from lilan.native.emitter import LANES, Emitter, literal
from lilan.native.networks import STAGES, Stages, StageWriter
from lilan.nets.architecture import Architecture
from lilan.saved.file import count_weights
from lilan.scaling import error_measure, layout, signals, spec

HERE = Path(__file__).parent
MAX_WEIGHTS = 4_000_000  # A larger network predicts through PyTorch, since a compiler is slow on such large tables.
# A call may use this many bytes of stack, which is half of the usual 8 MB of a Linux thread.
MAX_STACK_BYTES = 4_000_000
# Templates read the constants that C and PyTorch have in common from the modules that define them.
CONSTANTS = {"spec": spec, "error_measure": error_measure, "end_times": layout, "signal_rules": signals}
# A kernel that Python calls has these values in place of an export's.
FOR_PYTHON = MappingProxyType({"prefix": "lilan", "declarations": "", "solver": None})


@dataclass(frozen=True)
class Source:
    text: str
    stack_bytes: int  # One call needs at most this much stack.


def render(template: str, folder: Path = HERE, /, **values: Any) -> str:
    """Render a template, which is looked for first in `folder` and then in this package."""
    environment = Environment(
        loader=FileSystemLoader([folder, HERE]), undefined=StrictUndefined, trim_blocks=True, keep_trailing_newline=True
    )
    environment.filters["c"] = literal
    environment.globals |= CONSTANTS
    return environment.get_template(template).render(**values)


def network_stages(architecture: Architecture, emitter: Emitter, write: StageWriter | None = None) -> Stages:
    write = write or STAGES.get(architecture.method)
    if write is None:
        raise NativeUnavailable(f"there is no C kernel for the method '{architecture.method}'")
    if count_weights(emitter.weights) > MAX_WEIGHTS:
        raise NativeUnavailable(f"the C kernel is limited to {MAX_WEIGHTS:,} weights")
    return write(architecture, emitter)


def stack_bytes(size: Architecture, vectors: int) -> int:
    """Return the most stack that a call needs for the network's own layers and this many other vectors."""
    vectors += 2 * (size.n_features + size.latent + (size.depth + 1) * size.width)
    if size.front_marks:
        vectors += 5 * size.front_marks + 3 * (size.front_width + size.front_time_width)
    needed = 4 * LANES * vectors + 16384
    if needed > MAX_STACK_BYTES:
        raise NativeUnavailable(f"this network's C kernel would need more than {MAX_STACK_BYTES:,} bytes of stack")
    return needed

"""The values that every export's templates need: the prefix, the names, and the solver's C."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.precision import interval_text
from data_gen.base.shapes import Shapes, places_of
from data_gen.solvers import rosenbrock
from data_gen.solvers.cells import Cells
from data_gen.solvers.control import Control

Range = tuple[float, float]


def common_values(
    prefix: str,
    state_names: Sequence[str],
    input_names: Sequence[str],
    ranges: Mapping[str, Sequence[Range]],
    signal_names: Sequence[str] = (),
) -> dict[str, Any]:
    """Return the templates' names and ranges. The `ranges` of each kind may be fewer than its names."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,31}", prefix):
        raise InputError(
            f"the prefix {prefix!r} is no name in C and Fortran. Use a letter, then up to 31 letters, digits or _."
        )
    names = {"state": state_names, "input": input_names, "signal": signal_names}
    return {
        "prefix": prefix,
        "PREFIX": prefix.upper(),
        "n_states": len(state_names),
        "n_inputs": len(input_names),
        "states": _listed(state_names, ranges.get("state", ())),
        "inputs": _listed(input_names, ranges.get("input", ())),
        "signals": _listed(signal_names, ranges.get("signal", ())),
        "names": {kind: list(map(c_string, own)) for kind, own in names.items() if own},
        "name_bytes": 1 + max(len(name.encode()) for name in (*state_names, *input_names, *signal_names)),
        "ranges": {kind: [f"{{{low!r}, {high!r}}}" for low, high in own] for kind, own in ranges.items() if own},
    }


def c_string(text: str) -> str:
    """Write a C string literal. Every byte that could end it, or form a trigraph or a comment, is written in octal."""
    plain = re.compile(rb"[A-Za-z0-9 _+.,()\[\]-]")
    return '"' + "".join(chr(byte) if plain.match(bytes([byte])) else f"\\{byte:03o}" for byte in text.encode()) + '"'


def with_internal_linkage(source: str, prefix: str) -> str:
    """Make the entry points with this prefix static, so that the compiler drops the unused ones and none can clash."""
    return re.sub(rf"^int {prefix}_", r"static __attribute__((unused)) \g<0>", source, flags=re.MULTILINE)


def listed_outputs(shapes: Shapes) -> list[str]:
    lines = []
    for name, place in places_of(shapes).items():
        where = f"{place.start} to {place.stop - 1}" if shapes[name] else place.start
        lines.append(f"{where}: {for_a_comment(name)}" + "".join(f"[{length}]" for length in shapes[name]))
    return lines


def for_a_comment(text: str) -> str:
    """Reduce a text to characters that cannot end a comment."""
    return re.sub(r"[^A-Za-z0-9_+.,()-]", "_", text)[:60]


def _listed(names: Sequence[str], ranges: Sequence[Range]) -> list[str]:
    lines = [f"{index}: {for_a_comment(name)}" for index, name in enumerate(names)]
    for index, (low, high) in enumerate(ranges):
        lines[index] += f" in {interval_text(low, high)}"
    return lines


@dataclass(frozen=True)
class EmbeddedSolver:
    """The C of a solver inside an export, with the settings that solve_cells.c.jinja needs."""

    text: str
    n_states: int
    n_inputs: int
    allows_single: bool
    max_step: str
    atol: list[float]
    atol_follows_rtol: bool  # If true, `atol` is given for an rtol of one.
    change_share: float
    is_forced: bool  # If true, the equation reads the time.
    stack_bytes: int
    rules: ModuleType = rosenbrock


def method_in_c(cells: Cells) -> rosenbrock.Rosenbrock:
    """Return the generated solver of these cells, or refuse an equation that has none."""
    if cells.method is None:
        raise InputError(f"{cells.name} has no solver in C: {cells.obstacle}. Call lilan.Solver from Python.")
    return cells.method


def embedded_solver(cells: Cells, control_at: Callable[[float], Control], knows_time: bool = False) -> EmbeddedSolver:
    """Generate the C solver of these cells. `control_at` gives the tolerances that go with an rtol.

    An equation that reads the time is refused, unless the code that calls the solver `knows_time`.
    """
    method = method_in_c(cells)
    if not knows_time:
        cells.check_autonomous()
    precisions = (True, False) if method.allows_single else (False,)
    variants = [method.source.variant(is_single) for is_single in precisions]
    control = control_at(1.0)
    max_step = control.max_step
    return EmbeddedSolver(
        text=method.source.shared() + "\n".join(variant.text for variant in variants),
        n_states=len(cells.state_names),
        n_inputs=len(cells.input_names),
        allows_single=method.allows_single,
        max_step=repr(max_step) if math.isfinite(max_step) else "INFINITY",
        atol=np.full(len(cells.state_names), control.atol).tolist(),
        atol_follows_rtol=bool(np.any(control_at(0.5).atol != control.atol)),
        change_share=control.change_share,
        is_forced=method.equation.is_forced,
        stack_bytes=max(variant.stack_bytes for variant in variants),
    )

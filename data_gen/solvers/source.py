"""Assembly of a solver's C source, from routines generated for the equation and the method's files in c/."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from data_gen.codegen.compiler import VECTOR_MATH, NativeUnavailable
from data_gen.codegen.derivatives import gradients
from data_gen.codegen.emit import AS_WRITTEN, DOUBLE, SINGLE, Program, Routine, c_array, c_tables, members
from data_gen.codegen.graph import Graph, Value, if_less
from data_gen.solvers.conservation import conserved, drift, floor_of
from data_gen.solvers.equation import Equation
from data_gen.solvers.large_lu import factorisation
from data_gen.solvers.sparse_lu import SparseLU

METHOD = Path(__file__).with_name("c")
METHOD_FILES = ("step.c", "errors.c", "lanes.c", "results.c", "control.c")  # Each builds on those before it.
HEADERS = "".join(f"#include <{name}.h>\n" for name in ("math", "stddef", "stdint", "string"))
WIDEST_VECTOR_BYTES = 64  # The size of an AVX-512 vector, so that the stack estimate holds on any processor.
MAX_STACK_BYTES = 7_000_000  # The solver keeps its work on the stack, of which a thread usually has 8 MiB.
_DEFINED_NAME = re.compile(r"^(?:INLINE|OUTLINE) \w+(?: \w+)* \*?(\w+)\(|^typedef \w+ (\w+);|^\} (\w+);", re.MULTILINE)


@dataclass(frozen=True)
class Variant:
    """The solver's source in one precision, whose entry point is `solve_cells_single` or `solve_cells_double`."""

    text: str
    stack_bytes: int


class SolverSource:
    """The generator of one equation's C: its right-hand side, Jacobian, sparse LU and projection of results."""

    def __init__(self, equation: Equation) -> None:
        self.equation, graph = equation, equation.graph
        jacobian = equation.jacobian()
        self.lu = SparseLU([row.keys() for row in jacobian], equation.n_differential)

        matrix = [{column: -entry for column, entry in row.items()} for row in jacobian]
        for index in range(equation.n_differential):
            matrix[index][index] = graph.leaf("shift") + matrix[index].get(index, 0)
        entries = self.lu.arranged(graph, matrix)
        if not self.lu.is_large:
            entries = self.lu.factors(entries)
        of_matrix = {f"factors[{place}]": value for place, value in entries.items()}
        if equation.is_forced:
            by_time = gradients(graph, equation.slopes, [equation.time])
            of_matrix |= members("by_time", [row.get(0, graph.value(0)) for row in by_time])
        size = len(jacobian)
        self.near = equation.slopes_near(graph.leaves("near", size), graph.leaves("lagged", size)) or []
        if self.near:
            of_matrix |= members("lagged", [row.get(size - 1, graph.value(0)) for row in jacobian])
        factors, right = graph.leaves("factors", self.lu.n_places), graph.leaves("right", size)
        solution = self.lu.solution(graph, factors, right)
        self.step_routines = [
            Routine("evaluate_slope", members("slope", equation.slopes)),
            Routine("evaluate_near_slope", members("slope", self.near)),
            Routine("evaluate_matrix", of_matrix),
            Routine("substitute", {f"solution[{variable}]": value for variable, value in solution.items()}),
        ]
        # These two routines run between steps, so neither may reuse values that another routine has computed.
        sides = [*(if_less(0, pole, 0.5, if_less(pole, 0, -0.5, 0)) for pole in equation.poles), *equation.jumps]
        switch = {"next_switch": equation.next_switch} if equation.next_switch else {}
        self.lone_routines = [Routine("evaluate_sides", members("side", sides)), Routine("find_switch", switch)]
        outputs = [*equation.slopes, *self.near, *of_matrix.values(), *sides, *switch.values()]
        self.constants = cell_constants(equation, outputs)

    def shared(self) -> str:
        """Return the C that both precisions use, which must follow HEADERS and the vector library."""
        equation, lu = self.equation, self.lu
        variables, nonnegative = range(len(lu.rows)), set(equation.nonnegative)
        tables = {"PIVOT": [lu.position[row, row] for row in map(lu.order.index, variables)]}
        tables["NONNEGATIVE"] = [int(variable in nonnegative) for variable in variables]
        tables["ATOL_STATE"] = [state for state, _ in equation.tolerance_units]
        parts = [
            VECTOR_MATH.read_text(),
            *((METHOD / name).read_text() for name in ("job.c", "tableaux.c")),
            *(c_array(f"int {name}", values) for name, values in tables.items()),
            c_array("double ATOL_UNIT", [float(unit) for _, unit in equation.tolerance_units]),
            *c_tables(equation.graph),
        ]
        return "\n".join(parts) + "\n"

    def variant(self, is_single: bool) -> Variant:
        """Return the C of one precision. Its names have a suffix and it leaves no macro, so one file can hold both."""
        equation, graph = self.equation, self.equation.graph
        held = {value.number: member for member, value in members("constant", self.constants).items()}
        groups = [self.step_routines, *([routine] for routine in self.lone_routines)]
        steps = [Program(graph, routines, SINGLE if is_single else DOUBLE, "step_work", held) for routines in groups]
        step_scratch = max(program.scratch_size for program in steps)
        of_cells = self._cell_routines(is_single)
        cell = Program(graph, of_cells, DOUBLE, "cell_work")
        n_kept = sum(member.startswith("kept") for member in of_cells[0].outputs)
        size = len(equation.variables)
        macros = {
            "IS_SINGLE": is_single,
            "IS_FORCED": equation.is_forced,
            "IS_MASS_ACTION": equation.is_mass_action,
            "CAN_OSCILLATE": equation.calm_span < math.inf,
            "ENDS_AT_RESULTS": equation.hides_pulses,
            "SWITCHES_IN_TIME": equation.next_switch is not None,
            "HAS_NEAR_SLOPE": bool(self.near),
            "HAS_LARGE_LU": self.lu.is_large,
            "N": size,
            "N_DIFFERENTIAL": equation.n_differential,
            "N_AVERAGED": min(equation.n_differential, equation.max_averaged),
            "N_STATES": equation.n_states,
            "N_INPUTS": equation.n_inputs,
            "N_CONSTANTS": len(self.constants),
            "N_POLES": len(equation.poles),
            "N_JUMPS": len(equation.jumps),
            "N_KEPT": n_kept,
            "N_FACTORS": self.lu.n_places,
            "N_STEP_SCRATCH": step_scratch,
            "N_CELL_SCRATCH": cell.scratch_size,
        }
        parts = [
            "\n".join(f"#define {name} {int(value)}" for name, value in macros.items()),
            f"#define CALM_SPAN {DOUBLE.literal(equation.calm_span)}",
            (METHOD / "precision.c").read_text(),
            cell.text,
            *(program.text for program in steps),
            factorisation(self.lu) if self.lu.is_large else "",
            *((METHOD / name).read_text() for name in METHOD_FILES),
        ]
        of_a_cell = 5 * size + equation.n_inputs + len(self.constants) + n_kept + cell.scratch_size
        of_a_step = 24 * size + len(self.constants) + self.lu.n_places + step_scratch
        of_a_step += 2 * (len(equation.poles) + len(equation.jumps))
        stack_bytes = WIDEST_VECTOR_BYTES * (of_a_step + (2 if is_single else 1) * of_a_cell + 1024)
        if stack_bytes > MAX_STACK_BYTES:
            raise NativeUnavailable(f"its solver would need more than {MAX_STACK_BYTES:,} bytes of stack")
        return Variant(_with_suffix("\n\n".join(parts), "single" if is_single else "double"), stack_bytes)

    def _cell_routines(self, is_single: bool) -> list[Routine]:
        equation, graph = self.equation, self.equation.graph
        size, count = len(equation.variables), equation.n_differential
        magnitude = graph.total(abs(value) for value in (*equation.cell_states, *equation.cell_inputs))
        begin = members("start", equation.start) | members("constant", self.constants)
        begin["floor"] = floor_of(equation)
        is_valid = if_less(0, equation.validity, 1, 0)
        begin["validity"] = if_less(magnitude, 1e300, is_valid, 0)  # This is 0 for NaN and infinity too.

        reached, changes = graph.leaves("reached", size), graph.leaves("change", size)
        if is_single:  # Float32 has summed both the value and its change, and the smaller is the more accurate.
            triples = zip(equation.start, changes, reached, strict=True)
            reached = [if_less(abs(change), abs(value), first + change, value) for first, change, value in triples]
        amounts, remainders = conserved(equation, reached[:count])
        states = equation.states(amounts + reached[count:])
        lost = graph.value(0)
        if is_single:
            lost = if_less(equation.single_guard, 0, float("inf"), drift(equation, changes[:count], remainders))
        lost = if_less(abs(graph.total(states)), float("inf"), lost, float("inf"))
        # `finish` runs for every result, so `begin` precomputes the parts of it that depend on the cell alone.
        fixed = _fixed_arguments(graph, [*states, lost], [*graph.leaves("reached", size), *changes])
        written = {value.number for value in (*begin.values(), *equation.cell_states, *equation.cell_inputs)}
        kept = [value for value in fixed if value.number not in written]
        begin |= members("kept", kept)
        return [
            Routine("begin", begin, AS_WRITTEN if equation.is_as_written else None),
            Routine("finish", members("result", states)),
            Routine("measure_drift", {"drift": lost}),
        ]


def cell_constants(equation: Equation, outputs: list[Value]) -> list[Value]:
    """Return the subexpressions of the outputs that depend on the cell alone, to be computed once in float64."""
    graph = equation.graph
    of_near_slope = [leaf for name in ("near", "lagged") for leaf in graph.leaves(name, len(equation.variables))]
    return _fixed_arguments(graph, outputs, [equation.time, graph.leaf("shift"), *equation.variables, *of_near_slope])


def _fixed_arguments(graph: Graph, outputs: list[Value], changing: list[Value]) -> list[Value]:
    """Return the loop invariants of the outputs: the values that they use and that do not depend on `changing`."""
    moving = graph.depending_on(changing)
    needed = [number for number in graph.needed(outputs) if number in moving]
    used = [argument for number in needed for argument in graph.nodes[number].arguments]
    used += [output.number for output in outputs]
    fixed = [graph.at(number) for number in dict.fromkeys(used) if number not in moving]
    return [value for value in fixed if value.constant is None]


def _with_suffix(text: str, suffix: str) -> str:
    """Add the suffix to every function and type that the C defines, and undefine its macros at the end."""
    names = dict.fromkeys("".join(groups) for groups in _DEFINED_NAME.findall(text))
    macros = dict.fromkeys(re.findall(r"^#define (\w+)", text, re.MULTILINE))
    renamed = [f"#define {name} {name}_{suffix}" for name in names]
    return "\n".join([*renamed, text, *(f"#undef {name}" for name in (*names, *macros))]) + "\n"

"""Emission of an expression graph as straight-line C on SIMD vectors, with one cell in each lane.

Three things keep that C quick to compile and to run. A long routine is cut into short functions, which pass values on
through a scratch array. Calls of a costly function such as exp are gathered into loops over that array. And a long
branch has functions of its own, which return at once if no lane takes it.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from data_gen.codegen.branches import Branches, long_branches
from data_gen.codegen.graph import Graph, Value
from data_gen.codegen.operations import LIBM_FUNCTIONS

MAX_STATEMENTS = 250  # The length limit of one C function, since compile time grows faster than a function's length.
MAX_INLINED = 250  # A routine of fewer statements is inlined. That saves a call, but copies its code to each caller.
# This many independent calls of a GATHERED function become a loop, which saves code but uses memory.
MIN_GATHERED = 6
GATHERED = ("exp", "log", "exp1")
_GUARDS = {True: "if (!any((lvec)({} < {}))) return;", False: "if (!any(~(lvec)({} < {}))) return;"}
_RECOMPUTED = ("multiply", "negate")
_OPERATORS = {"add": "{} + {}", "subtract": "{} - {}", "multiply": "{} * {}", "divide": "{} / {}"}


@dataclass(frozen=True)
class Precision:
    """The C type, literal suffix and expression templates of one floating-point precision."""

    vector: str
    suffix: str
    forms: Mapping[str, str]

    def literal(self, number: float) -> str:
        """Write a number as a C literal. In single precision, magnitudes beyond a float's range are clipped."""
        if math.isnan(number):
            text = "NAN"
        elif math.isinf(number):
            text = "INFINITY" if number > 0 else "-INFINITY"
        elif self.suffix and abs(number) <= 1e-37:  # This is too small for a float.
            text = "0.0f"
        elif self.suffix and abs(number) >= 1e38:
            text = f"{math.copysign(1e38, number)!r}f"
        else:
            text = f"{number!r}{self.suffix}"
        return f"({text})" if text.startswith("-") else text


SINGLE = Precision(
    vector="vec",
    suffix="f",
    forms={
        **_OPERATORS,
        "constant": "({} - (vec){{0}})",
        "if_less": "pick({} < {}, {}, {})",
        "max": "larger({}, {})",
        "min": "smaller({}, {})",
        "abs": "absolute({})",
        "sqrt": "square_root({})",
        "exp": "rough_exponential({})",
        "log": "logarithm({})",
    },
)
DOUBLE = Precision(
    vector="dvec",
    suffix="",
    forms={
        **_OPERATORS,
        "constant": "({} - (dvec){{0}})",
        "if_less": "choose((lvec)({} < {}), {}, {})",
        "if_at_most": "choose((lvec)({} <= {}), {}, {})",
        "max": "most({}, {})",
        "min": "least({}, {})",
        "abs": "magnitude({})",
        **{name: f"{name}_of_doubles({{}})" for name in ("sqrt", "exp", "log", "exp1")},
        **{name: f"each_lane({name}, {{}})" for name in LIBM_FUNCTIONS},
        **{name: f"each_pair({name}, {{}}, {{}})" for name in ("pow", "atan2", "fmod", "hypot")},
    },
)
# This precision has no fused multiply-add, so that a tie such as floor(10 * p - 3) falls as it does in Python.
AS_WRITTEN = Precision(vector="dvec", suffix="", forms={**DOUBLE.forms, "multiply": "rounded({} * {})"})


@dataclass(frozen=True)
class Routine:
    name: str
    outputs: Mapping[str, Value]  # Each is keyed by the member of the struct that it is written to.
    precision: Precision | None = None  # It overrides the program's precision.


@dataclass(frozen=True)
class _Statement:
    """One line of C, which computes a node, stores a node to `target`, or applies one function to many in a loop.

    With a `guard`, it is instead a comparison of two nodes that may return from the function.
    """

    nodes: tuple[int, ...]
    target: str = ""
    is_loop: bool = False
    guard: str = ""


class Program:
    """The C text of routines that each take a pointer to one struct, which has a member `scratch[scratch_size]`.

    A leaf's name is the member that holds it, and `members` names further nodes that the struct holds. A routine may
    use what an earlier one has computed, so the earlier one must have run on the same values of the leaves.
    """

    def __init__(
        self,
        graph: Graph,
        routines: Sequence[Routine],
        precision: Precision,
        struct: str,
        members: Mapping[int, str] | None = None,
    ) -> None:
        self.graph, self.struct = graph, struct
        self.usual_precision = self.precision = precision  # `precision` follows the routine being written.
        self.places = {number: node.data for number, node in enumerate(graph.nodes) if node.operation == "leaf"}
        self.places |= members or {}
        self.scratch_size = 0
        self._free: list[str] = []
        self._computed = set(self.places)
        plans = [self._plan(routine) for routine in routines]
        self.text = "\n\n".join(map(self._routine, routines, plans, self._last_uses(plans)))

    def _last_uses(self, plans: list[list[list[_Statement]]]) -> list[dict[int, int]]:
        """Find each node's last using function in each routine. A node that a later routine needs lives to the end."""
        last_uses: list[dict[int, int]] = []
        taken_over: set[int] = set()
        for functions in reversed(plans):
            last_use = {used: number for number, function in enumerate(functions) for used in self._used_by(function)}
            last_uses.insert(0, last_use | dict.fromkeys(taken_over, len(functions)))
            own = {number for function in functions for number in self._made_by(function)}
            taken_over = (taken_over | set(last_use)) - own
        return last_uses

    def _plan(self, routine: Routine) -> list[list[_Statement]]:
        """Schedule a routine's statements, and divide them among C functions."""
        outputs = list(routine.outputs.values())
        branches = long_branches(self.graph, outputs, self._computed)
        functions = self._plan_branches(branches)
        statements = []
        for loop in self._loops(outputs):
            for number in loop:
                statements += self._computing(self.graph.at(number).arguments[0])
                statements.append(_Statement(self.graph.nodes[number].arguments, target=f"input of {number}"))
            statements.append(_Statement(tuple(loop), is_loop=True))
            self._computed.update(loop)
        for target, value in routine.outputs.items():
            statements += [*self._computing(value), _Statement((value.number,), target)]
        # A later routine multiplies again, which is cheaper than storing each product for it. A change of sign is
        # written where it is used, so it is forgotten with the product that it may stand on.
        kept = {*self.places, *(value.number for value in routine.outputs.values() if not self._is_free(value.number))}
        self._computed = {n for n in self._computed if n in kept or self.graph.nodes[n].operation not in _RECOMPUTED}
        self._computed -= {number for nodes in branches.values() for number in nodes}  # These may have been skipped.
        return functions + _cut(statements) or [[]]

    def _plan_branches(self, branches: Branches) -> list[list[_Statement]]:
        """Schedule what the branches and their comparisons need, and then each branch's guarded functions."""
        inside = {number for nodes in branches.values() for number in nodes}
        taken = [argument for number in sorted(inside) for argument in self.graph.nodes[number].arguments]
        taken += [number for side in branches for number in side[:2]]
        outside = [self.graph.at(number) for number in taken if number not in inside]
        functions = _cut([statement for value in outside for statement in self._computing(value)])
        for (a, b, is_less), nodes in branches.items():
            guard = _Statement((a, b), guard=_GUARDS[is_less])
            statements = [statement for number in nodes for statement in self._computing(self.graph.at(number))]
            functions += [[guard, *function] for function in _cut(statements)]
        return functions

    def _loops(self, outputs: list[Value]) -> list[list[int]]:
        """Group the calls of each costly function by how many such calls precede them, in an order that can run."""
        depth: dict[int, int] = {}
        groups = defaultdict(list)
        for number in self.graph.needed(outputs, self._computed):
            node = self.graph.nodes[number]
            if number in self._computed:
                depth[number] = 0
                continue
            depth[number] = max((depth[argument] for argument in node.arguments), default=0)
            if node.operation in GATHERED:
                depth[number] += 1
                groups[depth[number], node.operation].append(number)
        return [groups[key] for key in sorted(groups) if len(groups[key]) >= MIN_GATHERED]

    def _computing(self, value: Value) -> list[_Statement]:
        missing = [number for number in self.graph.needed([value], self._computed) if number not in self._computed]
        self._computed.update(missing)
        return [_Statement((number,)) for number in missing if not self._is_free(number)]

    def _is_free(self, number: int) -> bool:
        """Return whether a node is a constant or a negation, which is written at each use and costs no instruction."""
        return self.graph.nodes[number].operation in ("constant", "negate") and number not in self.places

    def _made_by(self, function: list[_Statement]) -> list[int]:
        return [number for one in function if not (one.target or one.guard) for number in one.nodes]

    def _used_by(self, function: list[_Statement]) -> list[int]:
        used: list[int] = []
        for statement in function:
            if statement.target or statement.guard:
                used += statement.nodes
            elif not statement.is_loop:
                used += self.graph.nodes[statement.nodes[0]].arguments
        negated = [self.graph.nodes[number].arguments for number in used if self._is_free(number)]
        return used + [argument for arguments in negated for argument in arguments]

    def _routine(self, routine: Routine, functions: list[list[_Statement]], last_use: dict[int, int]) -> str:
        self.precision = routine.precision or self.usual_precision
        output_of = {value.number: target for target, value in routine.outputs.items()}
        temporary = self._reserve_loops(functions)
        bodies = []
        for function_number, function in enumerate(functions):
            outlasting = {number for number in self._made_by(function) if last_use.get(number, 0) > function_number}
            bodies.append(self._body(function, outlasting, output_of, temporary))
            self._free += [self.places.pop(number) for number in temporary if last_use.get(number) == function_number]

        argument = f"{self.struct} *restrict s"
        if len(bodies) == 1:
            kind = "INLINE" if len(functions[0]) < MAX_INLINED else "OUTLINE"
            return c_function(routine.name, argument, bodies[0] or ["(void)s;"], kind)
        names = [f"{routine.name}_part_{number}" for number in range(len(bodies))]
        parts = [c_function(name, argument, body) for name, body in zip(names, bodies, strict=True)]
        return "\n\n".join([*parts, c_function(routine.name, argument, [f"{name}(s);" for name in names])])

    def _reserve_loops(self, functions: list[list[_Statement]]) -> list[int]:
        """Give each loop consecutive slots of the scratch array to work in, and return the nodes that they hold."""
        loops = [statement for function in functions for statement in function if statement.is_loop]
        numbers = [number for loop in loops for number in loop.nodes]
        for number in numbers:
            self.places[number] = self._new_place()
        return numbers

    def _new_place(self) -> str:
        self.scratch_size += 1
        return f"scratch[{self.scratch_size - 1}]"

    def _body(
        self, function: list[_Statement], outlasting: set[int], output_of: dict[int, str], temporary: list[int]
    ) -> list[str]:
        """Write the lines of one function. The `outlasting` nodes are stored in the struct and added to `temporary`."""
        local: set[int] = set()

        def name(number: int, as_vector: bool = True) -> str:
            node = self.graph.nodes[number]
            if node.operation == "constant":
                literal = self.precision.literal(node.data)
                return self.precision.forms["constant"].format(literal) if as_vector else literal
            if self._is_free(number):
                return f"-{name(node.arguments[0])}"
            return f"v{number}" if number in local else f"s->{self.places[number]}"

        lines = []
        for statement in function:
            number = statement.nodes[0]
            if statement.is_loop:
                lines.append(self._loop(statement))
            elif statement.guard:
                lines.append(statement.guard.format(*map(name, statement.nodes)))
            elif statement.target.startswith("input of "):
                lines.append(f"s->{self.places[int(statement.target.split()[-1])]} = {name(number)};")
            elif statement.target:
                if self.places.get(number) != statement.target:
                    lines.append(f"s->{statement.target} = {name(number)};")
            else:
                node = self.graph.nodes[number]
                arguments = [name(argument, node.operation not in _OPERATORS) for argument in node.arguments]
                lines.append(f"const {self.precision.vector} v{number} = {self._expression(number, arguments)};")
                local.add(number)
                if number in output_of:
                    self.places[number] = output_of[number]
                elif number in outlasting:
                    self.places[number] = self._free.pop() if self._free else self._new_place()
                    temporary.append(number)
                if number in self.places:
                    lines.append(f"s->{self.places[number]} = v{number};")
        return lines

    def _loop(self, statement: _Statement) -> str:
        first = int(self.places[statement.nodes[0]].removeprefix("scratch[").removesuffix("]"))
        if self.precision is SINGLE and self.graph.nodes[statement.nodes[0]].operation == "exp":
            return f"rough_exponentials(s->scratch + {first}, {len(statement.nodes)});"
        call = self._expression(statement.nodes[0], ["s->scratch[i]"])
        return f"for (int i = {first}; i < {first + len(statement.nodes)}; i++) s->scratch[i] = {call};"

    def _expression(self, number: int, arguments: list[str]) -> str:
        node = self.graph.nodes[number]
        if node.operation in ("segment", "entry"):
            return f"table_{node.operation}(TABLE_{node.data}, {len(self.graph.tables[node.data])}, {arguments[0]})"
        return self.precision.forms[node.operation].format(*arguments)


def _cut(statements: list[_Statement]) -> list[list[_Statement]]:
    return [statements[first : first + MAX_STATEMENTS] for first in range(0, len(statements), MAX_STATEMENTS)]


def members(array: str, values: Sequence[Value]) -> dict[str, Value]:
    return {f"{array}[{index}]": value for index, value in enumerate(values)}


def c_function(name: str, arguments: str, lines: list[str], kind: str = "OUTLINE") -> str:
    return "\n    ".join([f"{kind} void {name}({arguments}) {{", *lines]) + "\n}"


def c_array(declaration: str, values: Sequence[float | str]) -> str:
    entries = ", ".join(map(str, values)) or "0"
    return f"static const {declaration}[] __attribute__((unused)) = {{{entries}}};"


def c_tables(graph: Graph) -> list[str]:
    """Return the C definitions of the graph's look-up tables."""
    return [
        c_array(f"double TABLE_{number}", list(map(DOUBLE.literal, table))) for number, table in enumerate(graph.tables)
    ]

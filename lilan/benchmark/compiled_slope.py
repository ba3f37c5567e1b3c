"""An equation's right-hand side and dense Jacobian in C, for the reference solvers that take one cell at a time."""

import ctypes
from collections.abc import Callable
from functools import partial

import numpy as np

from data_gen.codegen.compiler import VECTOR_LIBRARY, load_library
from data_gen.codegen.emit import DOUBLE, Program, Routine, c_tables, members
from data_gen.codegen.evaluate import Evaluator
from data_gen.solvers.equation import Equation
from data_gen.solvers.rosenbrock import GCC_FLAGS
from data_gen.solvers.source import HEADERS, cell_constants
from data_gen.solvers.stiff import Function

# The narrowest vector costs no more than a scalar. Only its first lane is read.
SOURCE = """
typedef struct {{
    dvec stage[{n} + 1], time, constant[{n_constants} + 1];
    dvec slope[{n} + 1], entry[{n_entries} + 1], scratch[{n_scratch} + 1];
}} work;
static work w;
{programs}
static const int ROW[] = {{{rows}}}, COLUMN[] = {{{columns}}};

void set_constants(const double *values) {{
    for (int i = 0; i < {n_constants}; i++) w.constant[i] = spread(values[i]);
}}

/* `point` holds t and then y. An algebraic variable z follows 0 = g(y) - z, so it is its slope at z = 0. */
void call_slope(const double *point, double *out) {{
    w.time = spread(point[0]);
    for (int i = 0; i < {n}; i++) w.stage[i] = spread(point[1 + i]);
    w.stage[{n}] = spread(0);
    algebraic(&w);
    w.stage[{n}] = w.slope[{n}];
    slope(&w);
    for (int i = 0; i < {n}; i++) out[i] = w.slope[i][0];
}}

/* J[i][j] = dy'_i/dy_j + dy'_i/dz dz/dy_j. The entries in z's column hold dy'/dz, and those in its row dz/dy. */
void call_jacobian(const double *point, double *out) {{
    double slope_by_z[{n}] = {{0}}, z_by_state[{n} + 1] = {{0}};
    call_slope(point, out);
    entries(&w);
    for (int k = 0; k < {n_entries}; k++) {{
        if (ROW[k] == {n}) z_by_state[COLUMN[k]] = w.entry[k][0];
        else if (COLUMN[k] == {n}) slope_by_z[ROW[k]] = w.entry[k][0];
    }}
    for (int i = 0; i < {n}; i++)
        for (int j = 0; j < {n}; j++) out[i * {n} + j] = slope_by_z[i] * z_by_state[j];
    for (int k = 0; k < {n_entries}; k++)
        if (ROW[k] < {n} && COLUMN[k] < {n}) out[ROW[k] * {n} + COLUMN[k]] += w.entry[k][0];
}}
"""


class CompiledSlope:
    """The compiled functions of an equation that has at most one algebraic variable.

    Each refills and returns one array, and they hold one cell's constants at a time, so only one thread may use them.
    """

    def __init__(self, equation: Equation, start: float) -> None:
        self.equation, self.start, self.size = equation, start, equation.n_differential
        graph, size = equation.graph, self.size
        entries = {(i, j): value for i, row in enumerate(equation.jacobian()) for j, value in row.items()}
        self.constants = cell_constants(equation, [*equation.slopes, *entries.values()])
        held = {value.number: member for member, value in members("constant", self.constants).items()}
        algebraic = {f"slope[{size}]": slope for slope in equation.slopes[size:]}
        slope = Routine("slope", members("slope", equation.slopes[:size]))
        jacobian = Routine("entries", members("entry", list(entries.values())))
        programs = [
            Program(graph, [Routine("algebraic", algebraic)], DOUBLE, "work", held),
            Program(graph, [slope, jacobian], DOUBLE, "work", held),
        ]
        body = SOURCE.format(
            n=size,
            n_constants=len(self.constants),
            n_entries=len(entries),
            n_scratch=max(program.scratch_size for program in programs),
            programs="\n".join([*c_tables(graph), *(program.text for program in programs)]),
            rows=", ".join(str(row) for row, _ in entries) or 0,
            columns=", ".join(str(column) for _, column in entries) or 0,
        )
        libraries = [file.read_text() for file in (VECTOR_LIBRARY, VECTOR_LIBRARY.with_name("vector_math.c"))]
        source = "\n".join([HEADERS, "#define LILAN_LANES 4", *libraries, body])
        self.library = load_library(source, lambda: source, gcc_flags=GCC_FLAGS)
        self.slope = self._function(self.library.call_slope, np.empty(size))
        self.jacobian = self._function(self.library.call_jacobian, np.empty((size, size)))

    def constants_of(self, states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return a row of constants for each cell, to be passed to `use`."""
        leaves = [*self.equation.cell_states, *self.equation.cell_inputs]
        evaluate = Evaluator(self.equation.graph, self.constants, leaves)
        by_constant = evaluate(np.hstack([states, inputs]).T)
        return by_constant.T.copy()

    def use(self, constants: np.ndarray) -> None:
        self.library.set_constants(ctypes.c_void_p(constants.ctypes.data))

    def _function(self, compiled: Callable[..., None], result: np.ndarray) -> Function:
        point = np.empty(1 + self.size)
        call = partial(compiled, *(array.ctypes.data_as(ctypes.c_void_p) for array in (point, result)))
        state = point[1:]

        def function(elapsed: float, y: np.ndarray) -> np.ndarray:
            point[0] = self.start + elapsed
            state[:] = y
            call()
            return result

        return function

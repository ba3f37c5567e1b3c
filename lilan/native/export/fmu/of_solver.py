"""The model of a solver's FMU, which has the inputs, the signals and the states of `Solver.predict`."""

from collections.abc import Sequence

import numpy as np

from data_gen.base.errors import InputError
from data_gen.chemistry import units as gas_limits
from data_gen.codegen.compiler import VECTOR_LIBRARY, NativeUnavailable
from data_gen.codegen.emit import AS_WRITTEN, Program, Routine, members
from data_gen.codegen.graph import Graph, Value
from data_gen.problems.base import Problem, Summed
from data_gen.problems.cell_problem import CellProblem
from data_gen.problems.ode import ODEWithOutputs
from data_gen.problems.ode_system import ODESystem
from data_gen.solvers.source import HEADERS
from lilan.native.export.common import embedded_solver, method_in_c
from lilan.native.export.fmu.model import Model
from lilan.native.export.fmu.variables import Variable, middle_of, option_names, unit_of
from lilan.native.source import render

LOOSEST_DEFAULT_RTOL = 1e-6  # The solver restarts at every step, and the errors of many steps add up.
# A mechanism's bare file names no conditions, so its FMU starts from these, with one species making up the whole gas.
GAS_START = {"T": 1000.0, "p": 101325.0}


def solver_model(problem: Problem) -> Model:
    """Return the compiled solver of an ODE or a mechanism as an FMU's model."""
    equation = problem.solved_problem
    if not isinstance(equation, CellProblem):
        raise InputError(f"{problem.name} is a PDE, whose solver has no form in C. Export a surrogate of it.")
    cells = equation.cells
    graph = method_in_c(cells).equation.graph
    try:  # The solver's source holds the graph's tables, so these routines must be traced before it is written.
        routines = _routines(problem, equation, graph)
        programs = [Program(graph, [routine], AS_WRITTEN, "problem_work") for routine in routines]
        solver = embedded_solver(cells, cells.control, knows_time=True)
    except NativeUnavailable as reason:
        raise InputError(f"{problem.name} cannot be exported: {reason}. Call lilan.Solver from Python.") from None
    variables = _variables(problem)
    positions = {variable.name: index for index, variable in enumerate(variables) if variable.start is not None}
    source = render(
        "export/fmu/solver.c.jinja",
        headers=HEADERS,
        vector_library=VECTOR_LIBRARY.read_text(),
        solver=solver,
        programs=programs,
        gas_limits=gas_limits if cells.is_gas else None,
        references=[positions[name] for name in problem.input_names],
        stops=(equation.start + equation.compiled_control.stops).tolist() if solver.is_forced else [],
    )
    return Model(
        description=f"A stiff solver of {problem.name}",
        variables=variables,
        source=source,
        stack_bytes=solver.stack_bytes,
        times=[problem.start, *problem.times[problem.times > problem.start].tolist()],
        memory_length=len(cells.state_names),
        fixed_start=problem.start if solver.is_forced else None,
        tolerance=min(equation.compiled_control.rtol, LOOSEST_DEFAULT_RTOL),
    )


def _routines(problem: Problem, equation: CellProblem, graph: Graph) -> list[Routine]:
    """Return the routines that give the first states, the inputs of the solver's cell, and the outputs."""
    inputs = graph.leaves("problem_input", len(problem.input_names))
    states = graph.leaves("cell_state", len(equation.cells.state_names))
    if isinstance(equation, ODESystem):
        first_states, cell_inputs = equation.traced_initial_state(graph, inputs), inputs
    else:  # A gas's initial state is plain arithmetic, which works on the graph's values as it does on numbers.
        first_states, cell_inputs = (list(array[0]) for array in equation.initial_cells(_as_row(inputs)))
    if isinstance(problem, Summed):
        outputs = list((_as_row(states) @ problem.members)[0])
    else:
        by_name = dict(zip(equation.cells.state_names, states, strict=True))
        outputs = [by_name[name] for name in equation.state_names]
    if isinstance(problem, ODEWithOutputs):
        times, centre = problem.times, np.tile(problem.centre, (len(problem.times), 1))
        points = np.column_stack([times, equation.solve(centre[:1], times)[0], centre])
        outputs += problem.derived.checked_trace(graph, [graph.leaf("problem_time"), *states, *inputs], points)
    return [
        Routine("find_first_states", members("first_state", list(map(graph.value, first_states)))),
        Routine("find_cell_inputs", members("cell_input", cell_inputs)),
        Routine("find_outputs", members("output", outputs)),
    ]


def _as_row(values: Sequence[Value]) -> np.ndarray:
    row = np.empty((1, len(values)), object)
    row[0] = values
    return row


def _variables(problem: Problem) -> list[Variable]:
    """List the variables. A solver is valid for any inputs, so they have no range, and there is no flag."""
    if problem.bounds or not problem.input_names:
        starts = {name: 0.0 if name in problem.choices else middle_of(*ends) for name, ends in problem.bounds.items()}
    else:
        diluent = "N2" if "N2" in problem.input_names else problem.input_names[-1]
        starts = dict.fromkeys(problem.input_names, 0.0) | GAS_START | {diluent: 1.0}
    units, variables = problem.units, [Variable("time", "independent", unit_of("time", problem.units))]
    for name in problem.constant_names:
        options = option_names(problem.choices.get(name, ()))
        unit = None if options else unit_of(name, units)
        variables.append(Variable(name, "parameter", unit, starts[name], options=options))
    variables += [Variable(name, "input", unit_of(name, units), starts[name]) for name in problem.signals]
    return variables + [Variable(name, "output", unit_of(name, units)) for name in problem.state_names]

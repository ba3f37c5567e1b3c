"""Make every call that the install for prediction supports, and save the results in the current folder.

`python prediction_calls.py FOLDER` reads the surrogates in FOLDER. test_prediction_install.py runs it in both installs,
so it imports only NumPy, lilan and the toy problems.
"""

import math
import sys
import warnings
from pathlib import Path

import numpy as np

import lilan
from lilan.cli.main import main
from lilan.scaling.fields import example_inputs

TESTS = Path(__file__).parents[1]
sys.path.append(str(TESTS))
# An FMU takes seconds to compile, so only these are exported as one. They cover each template of its model.
AS_FMU = ("per_run", "steady", "record", "v1_chain", "v5_exchange", "solver_chain")


def command(*arguments):
    assert main([str(argument) for argument in arguments]) == 0, arguments


def export(name, *source):
    command("export", *source, "--format", "c", "-o", f"c/{name}")
    if name in AS_FMU:
        command("export", *source, "--format", "fmu", "-o", f"fmu/{name}.fmu")


def write_table(path, columns, encoding="utf-8"):
    rows = [list(columns), *np.column_stack(list(columns.values())).astype(str)]
    Path(path).write_text("".join(",".join(row) + "\n" for row in rows), encoding)


def surrogate_calls(name, file):
    surrogate = lilan.load(file)
    metadata = surrogate._metadata
    inputs, options = example_inputs(metadata.scaling), {}
    named = dict(zip(surrogate.input_names, inputs.T, strict=True))
    named |= {key: np.array(choices[:1]) for key, choices in metadata.choices.items()}
    if surrogate.signal_names:
        times = surrogate.times[:24]
        options = {"times": times, "signals": dict.fromkeys(surrogate.signal_names, 0.6 + 0.3 * np.sin(np.arange(24)))}
        yield from stream_calls(surrogate, inputs, options)
    yield "arrays", surrogate.predict(inputs, **options)
    yield "dict", surrogate.predict(named, **options)
    yield "many", surrogate.predict(inputs.repeat(500, axis=0), **options)[-1]  # It counts the cores.
    yield "out of range", surrogate.out_of_range(inputs, **options)
    if metadata.error_estimate:
        yield "error", surrogate.error(inputs, **options)
    if metadata.intervals:
        yield "interval", surrogate.interval(inputs, **options)
    if metadata.scalars or metadata.is_steady:
        yield from surrogate.scalars(inputs, level=0.9).items()
    if not (surrogate.signal_names or metadata.is_steady):
        yield "end", surrogate.end_time(inputs)
    if metadata.architecture.learns_front_time:
        yield "front", surrogate.front_time(inputs)
    yield "copy", lilan.load(surrogate.save(f"{name}.safetensors")).predict(inputs, **options)

    columns = named
    if surrogate.signal_names:
        columns = {key: values.repeat(24) for key, values in columns.items()} | {"time": times} | options["signals"]
    write_table("inputs.csv", columns)
    flags = ["--error"] * bool(metadata.error_estimate) + ["--interval"] * bool(metadata.intervals)
    command("predict", file, "inputs.csv", "-o", f"tables/{name}.csv", *flags)
    export(name, file)


def stream_calls(surrogate, inputs, history):
    signals, starts = dict.fromkeys(surrogate.signal_names, 0.7), {"initial": {}}
    if surrogate._metadata.scaling.driven.prior:  # An older file has none.
        starts["observed"] = history | {"observed": surrogate.predict(inputs, **history)}
        starts["equilibrium"] = {"signals": signals, "equilibrium": True}
    for name, start in starts.items():
        stream = surrogate.start(inputs, **start)
        yield f"{name} step", stream.advance(0.25, signals)
        yield from zip((f"{name} {letter}" for letter in "ABCD"), stream.jacobians(0.25, signals), strict=True)


def stepper_calls(name, file):
    stepper, stored = lilan.load(file), np.load(TESTS / "fixtures/v2/predictions.npz")
    count = len(stepper.state_names)
    rows = np.load(file.with_name("predictions.npz"))["gas_cells"] if "v3" in name else stored[f"{file.stem}_inputs"]
    inputs = rows[:, count:] if stepper.input_names else None
    yield "step", stepper.step(rows[:, :count], stepper.dt_range[1], inputs=inputs)
    yield "error", stepper.error(rows[:, :count], stepper.dt_range[1], inputs=inputs)
    if "gas" not in name:  # A gas's export holds its solver, which needs Cantera.
        command("export", file, "--problem", f"{TESTS}/toys.py:chain", "-o", f"steppers/{name}")


def solver_calls():
    from toy_scalars import driven_reaction
    from toy_signals import exchange

    from data_gen.problems import builtin_problem

    def forced(t, y, p):
        return [y[1], np.sin(3 * t) - p["k"] * y[0] - 0.1 * math.erf(y[1])]

    problems = {name: builtin_problem(name) for name in ("robertson", "pollu", "cr", "cr_full", "cr_driven")}
    problems |= {"exchange": exchange, "outputs": driven_reaction}
    problems["forced"] = lilan.ODEProblem(forced, [0, 0], {"k": (20, 40)}, np.linspace(0, 5, 30))
    for name, problem in problems.items():
        solver, centre = lilan.Solver(problem), dict(zip(problem.input_names, problem.centre, strict=True))
        signals = {key: centre[key] * (1 + 0.5 * np.sin(np.arange(len(solver.times)))) for key in problem.signals}
        states = solver.predict({key: centre[key] for key in solver.input_names}, signals=signals or None)
        yield f"{name} predict", states
        if name not in ("cr", "forced"):
            yield f"{name} step", solver.step(states[:, 5, : len(solver.state_names)], 1e-3, inputs=centre)
    for name, source in {"robertson": "robertson", "lithium": "cr_full", "chain": f"{TESTS}/toys.py:chain"}.items():
        export(f"solver_{name}", "--solver", source)
    driven = f"{TESTS}/toy_scalars.py:driven_reaction"
    command("export", "--solver", driven, "--format", "fmu", "--fmi", 3, "-o", "fmu/solver_outputs.fmu")


def fallback_calls(file):
    from toy_scalars import reaction

    yield "solved", lilan.load(file).predict([[0.3], [2.0]], out_of_range="solve", problem=reaction)


def table_commands(file):
    """Read a table in a legacy encoding whose units differ from the surrogate's, with times from another table."""
    write_table("inputs.csv", {"puissance à l'entrée": [10, 20], "thickness": [2, 3], "h": [20, 30]}, "cp1252")
    write_table("times.csv", {"time [ms]": [1000, 2500]})
    options = ["--column", "power=puissance à l'entrée", "--times", "times.csv"]
    command("predict", file, "inputs.csv", *options, "-o", "tables/units.csv")
    command("predict", file, "inputs.csv", *options, "-o", "tables.npz")
    yield "npz", np.load("tables.npz")["states"]


def all_calls(folder):
    old = sorted(TESTS.glob("fixtures/v*/*.safetensors"))
    for file in [*sorted(folder.glob("*.safetensors")), *old]:
        name = f"{file.parent.name}_{file.stem}" if file in old else file.stem
        yield name, (stepper_calls if "stepper" in name else surrogate_calls)(name, file)
    yield "table", table_commands(folder / "per_run.safetensors")
    yield "solver", solver_calls()
    yield "solver fallback", fallback_calls(folder / "network.safetensors")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    results = {f"{name}: {call}": result for name, calls in all_calls(Path(sys.argv[1])) for call, result in calls}
    np.savez("results.npz", **results)

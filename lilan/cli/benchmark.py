"""Time a surrogate against solvers at equal error, and write benchmark.json and benchmark.png. Use an idle machine."""

import json
import logging
import re
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from data_gen.base.errors import InputError
from data_gen.base.files import make_folder, write_file
from data_gen.problems import load_problem
from data_gen.problems.base import Problem
from data_gen.sets.hdf5 import check_size
from data_gen.simulators.simulator import Simulator
from lilan.cli.options import add_surrogate, open_surrogate, surrogate_folder
from lilan.figures import plain, png
from lilan.steppers.surrogate.problems import stepped_problem
from lilan.steppers.surrogate.stepper import Stepper, contents_of
from lilan.surrogate.fallback import problem_of
from lilan.surrogate.scalars import over_time
from lilan.surrogate.surrogate import metadata_of

MAX_VALUES = 500_000_000  # A timed result may have this many values, which take 4 GB.


def add_arguments(parser: ArgumentParser) -> None:
    """Add the options of `lilan benchmark`."""
    add = parser.add_argument
    add_surrogate(parser)
    add(
        "--problem",
        metavar="FILE.py:NAME",
        help="your own equation, Mechanism or Simulator; a built-in problem needs none",
    )
    add("--trajectories", type=int, default=1000, help="default: 1000")
    add("--cells", type=int, default=20_000, help="that a stepper is timed on (default: 20000)")
    add("--threads", type=int, default=1, help="default: 1")
    add("-o", "--output", type=Path, help="folder (default: the surrogate's)")


def run(options: Namespace) -> None:
    """Benchmark a surrogate or a stepper, print the result, and write its files."""
    if min(options.trajectories, options.cells, options.threads) < 1:
        raise InputError("--trajectories, --cells and --threads must be at least 1.")
    surrogate = open_surrogate(options)
    metadata: Any
    its_problem: Callable[..., Problem]
    measure: Callable[..., tuple[Any, str, Figure]]
    n_states = len(surrogate.state_names)
    if isinstance(surrogate, Stepper):
        check_size((options.cells, n_states), "--cells", MAX_VALUES)
        metadata, its_problem, measure = contents_of(surrogate)[0], stepped_problem, _measure_stepper
    else:
        surrogate = over_time(surrogate)
        check_size((options.trajectories, len(surrogate.times), n_states), "--trajectories", MAX_VALUES)
        metadata, measure = metadata_of(surrogate), _measure_surrogate
        its_problem = partial(problem_of, run_dir=surrogate.run_dir)
    folder = make_folder(options.output or surrogate_folder(options), "-o DIR")
    problem = None
    if options.problem or metadata.origin.get("builtin_problem"):
        given = load_problem(options.problem) if options.problem else None
        problem = its_problem(metadata, given, "Name it with --problem FILE.py:NAME.")
    else:
        logging.getLogger("lilan").warning("no solver is timed. Name the equation with --problem FILE.py:NAME.")
    result, text, figure = measure(surrogate, problem, options)
    write_file(folder / "benchmark.json", json.dumps(result, indent=1) + "\n")
    write_file(folder / "benchmark.png", png(figure))
    print(f"{text}\nFiles in {folder}: benchmark.json, benchmark.png")


def _measure_surrogate(surrogate: Any, problem: Problem | None, options: Namespace) -> tuple[Any, str, Figure]:
    from lilan.benchmark.present import describe, error_against_time
    from lilan.benchmark.signals import measure_signals
    from lilan.benchmark.simulator import measure_simulator
    from lilan.benchmark.trajectories import measure_trajectories

    if metadata_of(surrogate).is_steady and problem is None:
        raise InputError("a steady surrogate is timed against its simulator. Name that with --problem FILE.py:NAME.")
    if surrogate.signal_names:
        result = measure_signals(surrogate, problem, options.trajectories, options.threads)
    elif isinstance(problem, Simulator):
        result = measure_simulator(surrogate, problem, options.trajectories, options.threads)
    else:
        result = measure_trajectories(surrogate, problem, options.trajectories, options.threads)
    origin = metadata_of(surrogate).origin
    result["cost_seconds"] = origin.get("train_seconds", 0) + origin.get("data", {}).get("solve_seconds", 0)
    text = describe(result)
    if metadata_of(surrogate).is_steady:
        text = re.sub("(whole )?trajectories", "runs", text)
    return result, text, error_against_time({plain(problem.name if problem else "surrogate"): result})


def _measure_stepper(stepper: Any, problem: Problem | None, options: Namespace) -> tuple[Any, str, Figure]:
    from data_gen.steps.systems import step_system
    from lilan.steppers.benchmark.measure import describe_steps, measure_steps, steps_figure

    system = None if problem is None else step_system(problem, stepper.dt_range)
    result = measure_steps(stepper, system, options.cells, options.threads)
    return result, describe_steps(result), steps_figure(result)

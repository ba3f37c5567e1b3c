"""Time a surrogate against solvers at equal error, and write benchmark.json and benchmark.png. Use an idle machine."""

import json
import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

from data_gen.errors import InputError
from data_gen.files import make_folder, write_file
from data_gen.hdf5 import check_size
from data_gen.problems import load_problem
from lilan.evaluation.plots import plain, png
from lilan.surrogate.fallback import problem_of
from lilan.surrogate.load import load


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("surrogate", type=Path, help="a surrogate's file or a run's folder")
    add("--problem", metavar="FILE.py:NAME", help="your own equation; a built-in problem needs none")
    add("--trajectories", type=int, default=1000, help="default: 1000")
    add("--threads", type=int, default=1, help="default: 1")
    add("-o", "--output", type=Path, help="folder (default: the surrogate's)")


def run(options: Namespace) -> None:
    if options.trajectories < 1 or options.threads < 1:
        raise InputError("--trajectories and --threads must be at least 1.")
    surrogate = load(options.surrogate)
    check_size((options.trajectories, len(surrogate.times), len(surrogate.state_names)), "--trajectories", 500_000_000)
    home = options.surrogate if options.surrogate.is_dir() else options.surrogate.parent
    folder = make_folder(options.output or home, "-o DIR")
    problem = None
    if options.problem or surrogate._metadata.origin.get("builtin_problem"):
        given = options.problem and load_problem(options.problem)
        problem = problem_of(surrogate._metadata, given, "Name it with --problem FILE.py:NAME.")
    else:
        logging.getLogger("lilan").warning("no solver is timed. Name the equation with --problem FILE.py:NAME.")
    from lilan.benchmark.measure import measure
    from lilan.benchmark.present import describe, error_against_time

    result = measure(surrogate, problem, options.trajectories, options.threads)
    write_file(folder / "benchmark.json", json.dumps(result, indent=1) + "\n")
    write_file(
        folder / "benchmark.png", png(error_against_time({plain(problem.name if problem else "surrogate"): result}))
    )
    print(f"{describe(result)}\nFiles in {folder}: benchmark.json, benchmark.png")

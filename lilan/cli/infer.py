"""Find what measurements say about a surrogate's unknown inputs.

The table has the columns quantity (a state's name, or front_time), time (for a state), value, sigma, and one for each
input that is known. The other inputs are inferred.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import yaml

from data_gen.problems import load_problem
from data_gen.problems.base import Problem
from data_gen.problems.mechanism import Mechanism
from lilan.analysis.box import check_surrogate
from lilan.analysis.inference import infer
from lilan.analysis.measurements import read_measurements
from lilan.analysis.posterior import FILES
from lilan.cli.analysis_options import add_analysis_options, free_folder
from lilan.cli.saved import add_surrogate, open_surrogate
from lilan.cli.text_options import add_dialect, dialect
from lilan.jobs.data import mechanism_of
from lilan.surrogate.fallback import as_trained
from lilan.surrogate.surrogate import Surrogate
from lilan.tables import markdown


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add_surrogate(parser)
    add("measurements", type=Path, help="a table with a header")
    add("--problem", metavar="FILE.py:NAME", help="your own equation, whose solver checks the result")
    add("--effective-samples", type=int, default=1000, help="at least (default: 1000)")
    add_analysis_options(parser)
    add_dialect(parser)


def run(options: Namespace) -> None:
    surrogate = open_surrogate(options)
    check_surrogate(surrogate, "infer")
    measured = read_measurements(options.measurements, surrogate, dialect(options))
    folder = free_folder(options, FILES)
    problem = load_problem(options.problem) if options.problem else _mechanism_of_run(options.surrogate, surrogate)
    posterior = infer(
        surrogate, measured, problem=problem, seed=options.seed, effective_samples=options.effective_samples
    )
    posterior.write(folder)
    print(markdown(posterior.summary()), *posterior.remarks, f"Files in {folder}: {', '.join(FILES)}", sep="\n")


def _mechanism_of_run(run: Path, surrogate: Surrogate) -> Problem | None:
    """That of a run with problem=mechanism, whose config names its file."""
    try:
        choice = yaml.safe_load((run / "config.yaml").read_text())["problem"]
    except (OSError, yaml.YAMLError, KeyError, TypeError):
        return None
    if not choice.get("file"):
        return None
    mechanism: Mechanism = mechanism_of({key: value for key, value in choice.items() if key != "uncertain"})
    return as_trained(mechanism, surrogate._metadata)

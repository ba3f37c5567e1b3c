"""Find what measurements say about a surrogate's unknown inputs.

The table has the columns quantity (a state, front_time or a formula), time (for a state), value, sigma (a number, a
share such as 5%, or an unknown's name), and one for each input that is known. The other inputs are inferred.
A model with signals needs --signals, and with several histories a column trajectory in both tables.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import yaml

from data_gen.problems import load_problem
from data_gen.problems.base import Problem
from lilan.analysis.columns import read_columns
from lilan.analysis.inference import infer
from lilan.analysis.posterior import FILES
from lilan.cli.analysis_options import (
    add_analysis_options,
    add_model,
    by_name,
    free_folder,
    open_model,
    open_signals,
    write_result,
)
from lilan.cli.options import add_dialect, dialect
from lilan.jobs.problems import mechanism_of
from lilan.surrogate.fallback import as_trained
from lilan.surrogate.surrogate import Surrogate, metadata_of

PRIOR = "'k=lognormal(1,0.5)'"


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments of `lilan infer`."""
    add = parser.add_argument
    add_model(parser)
    add("measurements", type=Path, help="a table with a header")
    add("--problem", metavar="FILE.py:NAME", help="your own equation or simulator, which corrects a surrogate")
    add("--runs", type=int, metavar="N", help="make at most this many runs (default: as many as trained a simulator)")
    add("--prior", nargs="+", action="extend", default=[], metavar="NAME=PRIOR", help=f"such as {PRIOR} or 's=(1,9)'")
    add("--noise", choices=["normal", "lognormal"], default="normal", help="default: normal")
    add("--effective-samples", type=int, default=1000, help="at least (default: 1000)")
    add_analysis_options(parser)
    add_dialect(parser)


def run(options: Namespace) -> None:
    """Infer the posterior from the table of measurements, and write and print it."""
    model = open_model(options)
    columns = read_columns(options.measurements, dialect(options), model.input_names)
    priors, fixed = by_name(options.prior, "--prior", PRIOR), by_name(options.fixed, "--fixed", "T=1400")
    folder = free_folder(options, FILES)
    problem = load_problem(options.problem) if options.problem else None
    if problem is None and isinstance(model, Surrogate):
        problem = _mechanism_of_run(options.surrogate, model)
    posterior = infer(
        model,
        columns,
        signals=open_signals(options, model),
        problem=problem,
        runs=options.runs,
        priors=priors,
        fixed=fixed,
        noise=options.noise,
        seed=options.seed,
        effective_samples=options.effective_samples,
    )
    write_result(posterior, folder, FILES)


def _mechanism_of_run(run: Path, surrogate: Surrogate) -> Problem | None:
    """Return the mechanism whose file a run's config names, or None if the run did not use problem=mechanism."""
    try:
        choice = yaml.safe_load((run / "config.yaml").read_text())["problem"]
    except (OSError, yaml.YAMLError, KeyError, TypeError):
        return None
    if not choice.get("file"):
        return None
    mechanism = mechanism_of({key: value for key, value in choice.items() if key != "uncertain"})
    return as_trained(mechanism, metadata_of(surrogate))

"""Find which inputs a quantity depends on: Sobol's first-order and total indices, with their 95 % intervals."""

from argparse import ArgumentParser, Namespace

from data_gen.importers.beside import read_times
from lilan.analysis.forward import forward_model
from lilan.analysis.indices import FILES
from lilan.analysis.sensitivity import sensitivity
from lilan.cli.analysis_options import (
    add_analysis_options,
    add_model,
    by_name,
    free_folder,
    open_model,
    open_signals,
    write_result,
)
from lilan.cli.options import TIMES_HELP, add_dialect, dialect

EXAMPLE = "'k=normal(200,15)'"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add_model(parser)
    add("quantity", help="front_time, a state's name, or a formula such as 'log(B / A)'")
    add("--times", nargs="+", help=f"of a state: {TIMES_HELP} (default: the training times, or the history's)")
    add("--max-samples", type=int, help="at which sampling ends although the ranking is not settled")
    add(
        "--distribution",
        nargs="+",
        action="extend",
        default=[],
        metavar="INPUT=DISTRIBUTION",
        help=f"written as a prior is, such as {EXAMPLE} (default: as the input was sampled)",
    )
    add_analysis_options(parser)
    add_dialect(parser)


def run(options: Namespace) -> None:
    """Estimate the Sobol indices of the quantity, and write and print them."""
    model, fixed = open_model(options), by_name(options.fixed, "--fixed", "T=1400")
    distributions, times = by_name(options.distribution, "--distribution", EXAMPLE), None
    signals = open_signals(options, model)
    if options.times:
        unit = forward_model(model, "sensitivity", signals).units.get("time")
        times = read_times(" ".join(options.times), dialect(options), unit)
    folder = free_folder(options, FILES)
    found = sensitivity(
        model,
        options.quantity,
        signals=signals,
        times=times,
        fixed=fixed,
        distributions=distributions,
        seed=options.seed,
        max_samples=options.max_samples,
    )
    write_result(found, folder, FILES)

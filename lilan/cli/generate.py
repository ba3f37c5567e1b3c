"""Solve a problem into a data set: lilan generate problem=cr [data.path=FILE]

data.shard=3/10 solves the fourth of ten shards. The same command without it then merges them.
"""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

from data_gen.base.errors import InputError
from data_gen.base.processes import available_cores
from data_gen.sets.audit import describe_audit
from data_gen.sets.dataset import SPLITS, DataSet
from data_gen.simulators.generate import UNRESOLVED
from lilan.cli.options import add_config_flags, overrides_of
from lilan.jobs.config import compose_settings


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", help="Hydra overrides, as for `lilan train`")
    add_config_flags(parser)


def run(options: Namespace) -> None:
    """Generate the data set or one shard of it, and say what it holds."""
    from lilan.jobs.data import source_of  # These are slow to import, and --help should not wait for them.
    from lilan.jobs.definition import define_job

    job = define_job(compose_settings(overrides_of(options)))
    settings, source = job.settings, source_of(job.settings, job.problem)
    if settings.data.shard:
        index, count = map(int, settings.data.shard.split("/"))
        source.generate_shard(index, count, available_cores())
        print(f"Shard {index}/{count} is done. When all are, run the same command without data.shard to merge them.")
        return
    path = None if settings.data.path is None else Path(settings.data.path).expanduser()
    if path and path.exists() and not settings.overwrite:
        data = DataSet(path)
        if not source.has_made(data):
            raise InputError(f"{path} holds other data. Choose another data.path, or pass overwrite=true.")
    else:
        data = source.generate(available_cores(), path)
    if audit := data.header.origin.get("audit"):
        print(describe_audit(audit))
    if warning := data.header.origin.get(UNRESOLVED):
        logging.getLogger("lilan").warning(warning)
    unit = "steps" if settings.step else "trajectories"
    counts = ", ".join(f"{data.count(split)} {split}" for split in SPLITS if data.count(split))
    print(f"{data.path}: {counts} {unit}")

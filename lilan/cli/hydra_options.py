"""Hydra's flags for a user's own configs."""

from argparse import ArgumentParser, Namespace

from lilan.jobs.search_path import DIR, NAME


def add_config_flags(parser: ArgumentParser) -> None:
    folder_help = "a folder of your own configs, which is searched first"
    flags = ("-cd", "--config-dir", "-cp", "--config-path")
    parser.add_argument(*flags, action="append", default=[], metavar="DIR", help=folder_help)
    parser.add_argument("-cn", "--config-name", metavar="NAME", help="the primary config, such as a run's config.yaml")


def overrides_of(options: Namespace) -> list[str]:
    named = [f"{NAME}{options.config_name}"] if options.config_name else []
    return [*(f"{DIR}{folder}" for folder in options.config_dir), *named, *options.overrides]

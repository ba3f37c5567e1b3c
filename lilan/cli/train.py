"""Train a surrogate: lilan train problem=cr variant=independent

  problem    robertson | cr | cr_full | allen_cahn | cahn_hilliard | pollu | hydrogen | methane | mechanism
             | custom | data
  task       trajectory | step
  variant    full | independent | common_encoder | common_decoder
  baseline   none | node | deeponet | sulzer_buck_1 | sulzer_buck_2 | direct | custom
  hparams    default | smoke | best | paper
  and        seed=0  run_dir=DIR  data_dir=DIR  data.path=FILE  problem.source=FILE.py:NAME
             problem.file=mech.yaml  problem.fuel=CH4  step.dt=[1e-7,2e-6]  step.states=FILE
             trainer=ddp  trainer.devices=2  resume=true  overwrite=true  sweep=optuna
             +experiment=NAME  callbacks=early_stopping  +trainer.gradient_clip_val=1  baseline.source=FILE.py:NAME

`--cfg job` lists every key.
"""

from argparse import ArgumentParser, Namespace

import yaml

from data_gen.base.errors import InputError
from lilan import __version__
from lilan.cli.options import add_config_flags, overrides_of
from lilan.jobs.config import compose_settings, show_info

TOPICS = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", help="Hydra overrides, key=value")
    parser.add_argument("-m", "--multirun", action="store_true", help="sweep over comma-separated values")
    parser.add_argument("-c", "--cfg", choices=["job"], help="print the resolved config and stop")
    parser.add_argument("--resolve", action="store_true", help="accepted, as by Hydra; --cfg always resolves")
    parser.add_argument("-i", "--info", nargs="?", const="all", help=f"print Hydra's {', '.join(TOPICS)}, and stop")
    parser.add_argument("--version", action="version", version=f"lilan {__version__}")
    add_config_flags(parser)


def run(options: Namespace) -> None:
    """Run one training job or a sweep, or print the configuration if a flag asks for that."""
    overrides = overrides_of(options)
    if options.info:
        if options.info not in TOPICS:  # The flag has consumed the first override.
            return show_info([options.info, *overrides], "all")
        return show_info(overrides, options.info)
    if options.multirun and not options.cfg:
        from lilan.sweeps.sweep import run_sweep

        print(run_sweep(overrides))
        return
    settings = compose_settings(overrides)
    if options.cfg:
        print(yaml.safe_dump(settings.model_dump(mode="json"), sort_keys=False), end="")
        return
    if settings.sweep.name != "grid":
        raise InputError(f"sweep={settings.sweep.name} runs many jobs. Add -m.")
    from lilan.jobs.job import run_job, summary  # It imports torch, so the config is checked first.

    if folder := run_job(settings):
        print(summary(settings, folder))

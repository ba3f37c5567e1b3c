"""Run a study as ordinary training jobs, and write its CSV, figure and page: lilan study methods problem=cr

  studies    methods | cost | variants | direct | expansion | samples | time_grid | seeds | ablation | suite
  problem=A,B chooses the problems, study.values=[1,2] the values, and run_dir the folder (default: runs/studies).
  Every other override goes to the jobs or to Hydra, such as hparams.steps=2000 or hydra/launcher=joblib.

Finished jobs are skipped, so the same command continues an interrupted study.
"""

import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

from data_gen.base.errors import InputError
from data_gen.base.files import write_file
from lilan.cli.options import add_config_flags, overrides_of
from lilan.jobs.config import compose_settings
from lilan.jobs.folder import RUNS
from lilan.jobs.search_path import SearchPath, is_flag
from lilan.studies.definition import load_study
from lilan.sweeps.launch import Launcher, is_for_hydra
from lilan.tables import markdown, write_csv


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("name")
    add("overrides", nargs="*")
    add("-m", "--multirun", action="store_true", help="accepted, as by Hydra; a study is always many jobs")
    add_config_flags(parser)


def run(options: Namespace) -> None:
    """Run the jobs of a study, and write its table, figure and page."""
    name, lines = options.name, overrides_of(options)
    if name == "suite":
        from lilan.studies.suite.run import run_suite  # It imports torch, which the other studies postpone.

        return run_suite(lines)
    study = load_study(name, [line for line in lines if line.startswith("study.")], SearchPath.of(lines))
    problems = study.problems
    for line in lines:
        if line.startswith("problem="):
            problems = line.removeprefix("problem=").split(",")
    given = [line for line in lines if not line.startswith(("study.", "problem=")) and not is_for_hydra(line)]
    study, given = study.with_users_baseline(given)
    settings, *_ = [compose_settings([f"problem={problem}", *given]) for problem in problems]  # This checks every job.
    if settings.step:
        raise InputError("the studies repeat the paper's, which are of trajectories. For steps, run a sweep with -m.")
    if not settings.test:
        raise InputError("a study compares test errors. Leave out test=false.")
    folder = Path(settings.run_dir).expanduser() if settings.run_dir else RUNS / "studies"
    for_hydra = [line for line in lines if is_for_hydra(line) or is_flag(line)]
    launcher = Launcher(folder / "jobs", for_hydra, settings.overwrite, group=name)

    # These import torch, which a mistake in the command should not wait for.
    from lilan.figures import png
    from lilan.studies.costs import Costs, errors_between_times, measure_costs
    from lilan.studies.figures import study_figure
    from lilan.studies.page import shown_rows, study_page
    from lilan.studies.results import result_rows
    from lilan.studies.runner import run_study

    for_jobs = [line for line in given if not line.startswith(("run_dir=", "overwrite=", "resume="))]
    results = run_study(study, problems, for_jobs, launcher)
    costs = measure_costs(results) if study.figure == "against_cost" else Costs()
    rows = result_rows(study, results, costs, errors_between_times(results) if study.between_times else {})
    without_folders = [line for line in lines if not line.startswith(("run_dir=", "data_dir="))]
    command = shlex.join(["lilan", "study", name, *without_folders])
    write_csv(folder / f"{name}.csv", rows)
    write_file(folder / f"{name}.png", png(study_figure(study, results, costs)))
    write_file(folder / f"{name}.md", study_page(name, study, results, rows, command))

    shown = shown_rows(study, rows)
    for row in shown:
        if "status" in row:
            row["status"] = row["status"][:60]
    print(markdown(shown))
    print(f"Files in {folder}: {name}.csv, {name}.png, {name}.md")
    if not any(outcome.metrics for outcome in results.values()):
        raise InputError(f"every job of the study failed. The first {rows[0]['status']}")

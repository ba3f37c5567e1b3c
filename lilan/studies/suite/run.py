"""Run the suite: on each problem, compare the default with every single model and with scikit-learn."""

import json
import shutil
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from data_gen.base.errors import InputError
from data_gen.base.files import write_file
from lilan.jobs.config import compose_settings, path_override
from lilan.jobs.data import prepare_data
from lilan.jobs.fit import fit
from lilan.jobs.folder import RUNS, RunFolder
from lilan.studies.suite.problems import HELD_OUT, SuiteProblem, suite_problems
from lilan.studies.suite.scoring import fresh_runs, interval_scores, reference_prediction, suite_error
from lilan.surrogate.surrogate import metadata_of
from lilan.tables import Rows, markdown, write_csv

SINGLE_MODELS = {
    "polynomial": "baseline=polynomial",
    "Gaussian process": "baseline=gaussian_process",
    "LiLaN": "select=false",
}


def run_suite(lines: Sequence[str]) -> None:
    """Run the suite with these overrides, and write and print its table. Finished jobs are not repeated."""
    problems = suite_problems()
    names = next((line.partition("=")[2].split(",") for line in lines if line.startswith("problem=")), list(problems))
    if unknown := [name for name in names if name not in problems]:
        raise InputError(f"the suite has no problem '{unknown[0]}'. Choose from {', '.join(problems)}.")
    given = [line for line in lines if not line.startswith("problem=")]
    settings = compose_settings(["problem=custom", *given])
    folder = Path(settings.run_dir).expanduser() if settings.run_dir else RUNS / "studies"
    given = [line for line in given if not line.startswith(("run_dir=", "resume="))]
    given += [] if settings.overwrite else ["resume=true"]
    rows, by_output = zip(*(_rows(name, problems[name], given, folder / "suite" / name) for name in names), strict=True)
    intervals = [row for own in by_output for row in own]
    write_csv(folder / "suite.csv", rows)
    write_csv(folder / "suite-intervals.csv", intervals)
    tables = f"{markdown(rows).rstrip()}\n\n{markdown(intervals)}"
    write_file(folder / "suite.md", tables + "\n")
    print(tables, f"Files in {folder}: suite.csv, suite-intervals.csv, suite.md", sep="\n")


def _rows(name: str, entry: SuiteProblem, given: list[str], folder: Path) -> tuple[dict[str, Any], Rows]:
    """Fit the default and each single model to one problem. Return their errors and the default's intervals."""
    given = ["logger=csv", *([f"data.runs={entry.runs}"] if entry.runs else []), *given]
    data, fresh = prepare_data(compose_settings(["problem=custom", *given]), entry.problem), fresh_runs(entry)
    errors, timing = {}, folder / "default-seconds.json"
    for label, choice in {"default": "", **SINGLE_MODELS}.items():
        started, run = time.monotonic(), folder / label.lower().replace(" ", "_")
        is_new = "overwrite=true" in given or not (run / "metrics.json").exists()
        own = [choice, "test=false"] if choice else []  # A single model needs neither its error estimate nor a report.
        if choice == SINGLE_MODELS["LiLaN"] and not run.exists():
            _lend_network(RunFolder(folder / "default"), RunFolder(run))
        surrogate = fit(entry.problem, [*given, *own, path_override("run_dir", run)])
        if not choice:
            chosen = metadata_of(surrogate).origin["method"]
            intervals = [{"problem": name} | row for row in interval_scores(surrogate, entry, fresh)]
            if is_new or not timing.exists():
                write_file(timing, json.dumps(time.monotonic() - started))
        errors[label] = suite_error(surrogate.predict(fresh.inputs, out_of_range="ignore"), fresh.states, data)
    errors["scikit-learn"] = suite_error(reference_prediction(entry, data, fresh.inputs), fresh.states, data)
    return {
        "problem": name + " (held out)" * (name in HELD_OUT),
        "traits": entry.traits,
        "runs": entry.runs or data.count("train"),
        "chosen": chosen.replace("full", "LiLaN").replace("gaussian_process", "Gaussian process"),
        **errors,
        "over the best model": f"{errors['default'] / min(errors[label] for label in SINGLE_MODELS):.2f}",
        "over scikit-learn": f"{errors['default'] / errors['scikit-learn']:.2f}",
        "seconds": round(json.loads(timing.read_text())),
    }, intervals


def _lend_network(default: RunFolder, alone: RunFolder) -> None:
    """Let the job of the network alone resume from the default's network, which it would otherwise train again."""
    if default.checkpoint.exists():
        finished = shutil.ignore_patterns(default.metrics.name, default.surrogate.name, default.report.name)
        shutil.copytree(default.path, alone.path, ignore=finished)
        write_file(alone.config, yaml.safe_dump(yaml.safe_load(default.config.read_text()) | {"select": False}))

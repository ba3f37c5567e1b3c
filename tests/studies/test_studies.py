from pathlib import Path

import pytest
from helpers import CHAIN, DIVERGES, WAVE, metrics, table

from lilan.jobs.folder import RunFolder
from lilan.studies.definition import load_study
from lilan.studies.runner import run_study
from lilan.sweeps.launch import Outcome

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "extra", "count"),
    [
        ("variants", [], 4),
        ("direct", [], 2),
        ("expansion", ["study.values=[2]"], 2),
        ("samples", ["study.values=[8,999]"], 2),
        ("time_grid", ["study.values=[4]"], 2),
        ("seeds", ["study.values=[0,1]"], 2),
    ],
)
def test_a_study_runs_on_a_users_problem(name, extra, count, cli, quick):
    cli("study", name, *CHAIN, *quick, "hparams.steps=8", *extra, "run_dir=out")
    rows = table(f"out/{name}.csv")
    assert [row["status"] for row in rows] == ["done"] * count
    assert all(float(row["R2"]) == metrics(Path("out/jobs", row["job"]))["test/relative_error"] for row in rows)
    assert Path(f"out/{name}.png").read_bytes().startswith(b"\x89PNG")
    assert f"{name}.png" in Path(f"out/{name}.md").read_text()


def test_a_study_searches_rates_shows_a_failed_job_and_skips_finished_ones(cli, quick):
    series = ["study.series.lilan.rates=[1e-6,1e-2]", f"study.series.broken.overrides=[{DIVERGES}]"]
    command = ["study", "direct", *WAVE, *quick, *series, "run_dir=out"]
    cli(*command)
    rows = {row["series"]: row for row in table("out/direct.csv")}
    assert rows["lilan"]["learning rate"] == "0.01"
    assert [name for name, row in rows.items() if row["status"] != "done"] == ["broken"]
    assert "failed" in Path("out/direct.md").read_text()
    assert cli(*command).count("Training custom") == 1


@pytest.mark.parametrize(("problem", "has_symmetry"), [(CHAIN, False), (WAVE, True)])
def test_the_ablation_takes_symmetries_only_from_a_problem_that_has_them(problem, has_symmetry, quick):
    results = run_study(load_study("ablation", []), ["custom"], [*problem, *quick], ScriptedLauncher())
    assert ("no symmetries" in [cell.series for cell in results]) == has_symmetry
    assert len({outcome.folder.path for outcome in results.values()}) == 5 + has_symmetry


@pytest.mark.parametrize("problem", [CHAIN, [*WAVE, "symmetry.patch=4"]])
def test_methods_runs_all_six_at_one_size(problem, cli, quick):
    rates = [f"study.series.{name}.rates=[1e-2]" for name in load_study("methods", []).series]
    cli("study", "methods", *problem, *quick, "hparams.steps=8", *rates, "run_dir=out")
    rows = table("out/methods.csv")
    assert [row["status"] for row in rows] == ["done"] * 6
    assert [row["job"].split("-")[1] for row in rows] == ["full", *(row["series"] for row in rows[1:])]
    assert all(int(row["parameters"]) == pytest.approx(int(rows[0]["parameters"]), rel=0.15) for row in rows)


class ScriptedLauncher:
    """The neural ODE's steps take 20 times as long as the others', and each method has a best rate of its own."""

    def __init__(self, unstable=None):
        self.unstable = unstable  # the rate and steps of a job that diverges

    def run(self, jobs, composed):
        return [self.outcome(name, overrides) for name, overrides in jobs.items()]

    def outcome(self, name, overrides):
        given = dict(line.split("=", 1) for line in overrides)
        pace, best = (20, 3e-3) if given.get("baseline") == "node" else (1, 3e-2)
        rate, steps = float(given["hparams.learning_rate"]), int(given["hparams.steps"])
        if (rate, steps) == self.unstable:
            return Outcome(overrides, RunFolder(Path(name)), {}, "diverged")
        errors = {"val/relative_error": abs(rate - best), "test/relative_error": -abs(rate - best)}
        return Outcome(overrides, RunFolder(Path(name)), errors | {"steps": steps, "train_seconds": pace * steps}, "")


@pytest.mark.parametrize("budget", ["hparams.steps=1000", "hparams.epochs=1000"])
def test_methods_gives_each_the_same_time_and_its_best_rate_on_validation_data(budget, quick):
    results = run_study(load_study("methods", []), ["custom"], [*CHAIN, *quick, budget], ScriptedLauncher())
    assert len(results) == 6
    for cell, outcome in results.items():
        assert outcome.metrics["train_seconds"] == 1000
        assert f"hparams.learning_rate={0.003 if cell.series == 'node' else 0.03}" in outcome.overrides


def test_a_job_that_diverges_at_its_pilots_best_rate_takes_the_next_best(quick):
    given = [*CHAIN, *quick, "hparams.steps=1000"]
    results = run_study(load_study("methods", []), ["custom"], given, ScriptedLauncher(unstable=(3e-2, 1000)))
    assert len(results) == 6
    for cell, outcome in results.items():
        assert not outcome.failure
        assert f"hparams.learning_rate={0.003 if cell.series == 'node' else 0.01}" in outcome.overrides


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["method"], "no study 'method'"),
        (["seeds", "study.values=[a]"], "study.values"),
        (["seeds", "study.figure=pie"], "study.figure"),
        (["seeds", "problem=cr,typo"], "no problem 'typo'"),
    ],
)
def test_a_mistake_in_a_study_is_refused_before_any_job(arguments, message, refused):
    assert message in refused("study", *arguments)
    assert not list(Path().rglob("*.h5"))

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
        ("samples", ["study.values=[8,999]"], 4),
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


SIX = ["lilan", "node", "deeponet", "sulzer_buck_1", "sulzer_buck_2", "direct"]


def one_pilot_each(name):
    series = load_study(name, []).series
    return [
        f"study.series.{one}.{key}" for one in series if series[one].takes_steps for key in ("rates=[1e-2]", "tune=[]")
    ]


def test_methods_runs_six_networks_at_one_size_a_process_and_two_larger_ones_on_many_states(cli, quick):
    brief = [*one_pilot_each("methods"), "study.close_seeds=[]", "hparams.steps=8"]
    cli("study", "methods", *WAVE, "symmetry.patch=4", *quick, *brief, "run_dir=out")
    rows = table("out/methods.csv")
    assert [row["status"] for row in rows] == ["done"] * 9
    assert [row["job"].split("-")[1] for row in rows[:7]] == ["full", *SIX[1:], "gaussian_process"]
    counts = [int(row["parameters"]) for row in rows]
    assert counts[:6] == pytest.approx([counts[0]] * 6, rel=0.15)
    assert all(count > 2 * counts[0] for count in counts[7:])
    assert all(0.3 < float(row["R2 between the times"]) / float(row["R2"]) < 30 for row in rows[:6])
    assert float(rows[6]["R2"]) < 0.1  # the process, in the frame of the shift symmetry


def test_cost_times_each_size_and_the_solver_on_a_users_problem(cli, quick):
    brief = [*one_pilot_each("cost"), "study.sizes=[4]", "hparams.steps=8"]
    brief += [f"study.series.{name}.least_states=99" for name in SIX[2:-1]]  # which leaves them out
    cli("study", "cost", *CHAIN, *quick, *brief, "run_dir=out")
    rows = table("out/cost.csv")
    networks, solvers = rows[:6], rows[6:]
    assert (
        [row["series"] for row in networks[::2]]
        == [row["series"] for row in networks[1::2]]
        == ["lilan", "node", "direct"]
    )
    for small, large in zip(networks[::2], networks[1::2], strict=True):
        assert int(large["parameters"]) == pytest.approx(4 * int(small["parameters"]), rel=0.2)
    assert all(float(row["microseconds a trajectory"]) > 0 for row in rows)
    assert all(row["series"].startswith("lilan.Solver") for row in solvers)
    assert float(solvers[-1]["R2"]) < min(float(row["R2"]) for row in networks)
    assert Path("out/cost.png").read_bytes().startswith(b"\x89PNG")


TEST_ERRORS = {"none": 1, "direct": 1.2, "node": 10, "deeponet": 100, "sulzer_buck_1": 1e3, "sulzer_buck_2": 1e4}
TEST_ERRORS["gaussian_process"] = 1e5


class ScriptedLauncher:
    """The neural ODE's steps take 20 times as long as the others', and it has a best rate of its own.

    Every method is best with depth 4 and momentum 0.99. The test error falls where the validation error rises, so that
    a choice by test error shows. Only LiLaN and `direct` are close.
    """

    def __init__(self, unstable=None):
        self.unstable = unstable  # the rate and steps of a job that diverges

    def run(self, jobs, composed):
        return [self.outcome(name, overrides, composed[name]) for name, overrides in jobs.items()]

    def outcome(self, name, overrides, settings):
        method, hparams = settings.baseline.name, settings.hparams
        pace, best_rate = (20, 3e-3) if method == "node" else (1, 3e-2)
        steps = hparams.steps or hparams.epochs
        if (hparams.learning_rate, steps) == self.unstable:
            return Outcome(overrides, RunFolder(Path(name)), {}, "diverged")
        depth = hparams.depth if method == "none" else settings.baseline.depth
        error = abs(hparams.learning_rate - best_rate) + abs(hparams.momentum - 0.99) + abs(depth - 4) / 100
        errors = {"val/relative_error": error, "test/relative_error": TEST_ERRORS[method] * (1 - error)}
        return Outcome(overrides, RunFolder(Path(name)), errors | {"steps": steps, "train_seconds": pace * steps}, "")


@pytest.mark.parametrize("budget", ["hparams.steps=1000", "hparams.epochs=1000"])
def test_methods_gives_each_the_same_time_and_its_best_settings_on_validation_data(budget, quick):
    results = run_study(load_study("methods", []), ["custom"], [*CHAIN, *quick, budget], ScriptedLauncher())
    assert [cell.series for cell in results if cell.seed is None] == [*SIX, "gaussian_process"]
    results = {cell: outcome for cell, outcome in results.items() if cell.series in SIX}
    repeated = [(cell.series, cell.seed) for cell in results if cell.seed]
    assert repeated == [("lilan", 1), ("lilan", 2), ("direct", 1), ("direct", 2)]
    for cell, outcome in results.items():
        assert outcome.metrics["train_seconds"] == 1000
        assert f"hparams.learning_rate={0.003 if cell.series == 'node' else 0.03}" in outcome.overrides
        assert outcome.validation_error == 0


def test_a_job_that_diverges_at_its_pilots_best_rate_takes_the_next_best(quick):
    given = [*CHAIN, *quick, "hparams.steps=1000"]
    study = load_study("methods", [f"study.series.{name}.tune=[]" for name in SIX])
    results = run_study(study, ["custom"], given, ScriptedLauncher(unstable=(3e-2, 1000)))
    results = {cell: outcome for cell, outcome in results.items() if cell.series in SIX}
    assert [cell.series for cell in results if cell.seed is None] == SIX
    for cell, outcome in results.items():
        assert not outcome.failure
        assert f"hparams.learning_rate={0.003 if cell.series == 'node' else 0.01}" in outcome.overrides


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["method"], "no study 'method'"),
        (["seeds", "study.values=[a]"], "study.values"),
        (["seeds", "study.figure=pie"], "study.figure"),
        (["seeds", "test=false"], "compares test errors"),
        (["seeds", "problem=cr,typo"], "no problem 'typo'"),
    ],
)
def test_a_mistake_in_a_study_is_refused_before_any_job(arguments, message, refused):
    assert message in refused("study", *arguments)
    assert not list(Path().rglob("*.h5"))

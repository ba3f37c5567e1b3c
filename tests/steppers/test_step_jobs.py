"""Training a stepper is an ordinary job, on data of its own."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import CHAIN, HYDROGEN, TOYS, WAVE, finish, metrics, start, table, wait_for, weights
from toys import chain

import lilan
from data_gen.problems import builtin_problem
from data_gen.sets.dataset import DataSet
from data_gen.steps.law import Steps
from data_gen.steps.systems import step_system

CHAIN_STEPS = [*CHAIN, "task=step", "step.dt=[0.01,0.2]"]
FEW = ["data.train=600", "data.val=200", "data.test=100"]


def stored_steps(folder, split="train"):
    return Steps.stored_as(DataSet(next(Path(folder).glob("*.h5"))).read(split))


@pytest.mark.parametrize("method", ["variant=independent", "baseline=deeponet", "baseline=sulzer_buck_1"])
def test_every_method_steps_alike_in_both_back_ends(method, quick):
    stepper = lilan.fit_stepper(chain, (0.01, 0.2), overrides=[*quick, *FEW, method])
    cells = np.random.default_rng(0).uniform(0.1, 1, (19, 3))
    native, in_torch = (stepper.step(cells, 0.3, inputs=[1.5, 2], backend=name) for name in ("native", "torch"))
    assert np.abs(native - cells).min() > 0
    np.testing.assert_allclose(native, in_torch, rtol=1e-4)


def test_labels_are_the_known_solution_and_shards_make_the_same(cli):
    arguments = ["generate", *CHAIN_STEPS, "hparams=smoke"]
    assert "4000 train, 1000 val, 500 test steps" in cli(*arguments)
    for shard in ("data.shard=0/2", "data.shard=1/2", "data.shard=null"):
        cli(*arguments, "data_dir=sharded", shard)
    steps = stored_steps("data")
    assert np.array_equal(steps.after, stored_steps("sharded").after)
    np.testing.assert_allclose(steps.after[:, 0], steps.cells[:, 0] * np.exp(-steps.cells[:, 3] * steps.dt), rtol=1e-6)
    assert (steps.dt.min(), steps.dt.max()) == (0.01, 0.2)


def test_a_state_on_which_the_solver_fails_is_counted_and_left_out(cli):
    Path("fragile.py").write_text(
        "import lilan\n"
        "problem = lilan.ODEProblem(lambda t, y, p: [-p[0] * y[0] if y[0] < 1.01 else float('nan')], [1], "
        "{'k': (1, 2)}, [0, 1, 2])"
    )
    printed = cli("generate", "problem=custom", "problem.source=fragile.py", *CHAIN_STEPS[2:], "hparams=smoke", *FEW)
    data = DataSet(next(Path("data").glob("*.h5")))
    failed = 900 - sum(data.count(split) for split in ("train", "val", "test"))
    assert f"the solver failed on {failed} of 900 states" in printed
    assert 0 < failed == data.header.origin["failed_states"]


@pytest.mark.slow
def test_a_users_states_join_the_training_states(cli, refused, quick):
    argon = np.array([[1500, 1e5, 0.01, 0, 0, 0.08, 0, 0, 0, 0, 0.91, 0]] * 30)
    names = ["T", "p", *(f"Y_{name}" for name in builtin_problem("hydrogen").state_names[1:])]
    np.savetxt("cells.csv", argon[:, ::-1], delimiter=",", header=",".join(names[::-1]), comments="")
    cli("generate", *HYDROGEN, "hparams=smoke", *FEW, "step.states=cells.csv")
    assert 0.2 < np.mean(stored_steps("data").cells[:, 10] > 0.4) < 0.4
    stepper = lilan.fit_stepper("hydrogen", states=argon, overrides=[*quick, *FEW])
    assert stepper.step(argon, 1e-4, out_of_range="raise")[0, 0] > 2000

    np.save("short.npy", argon[:, 1:])
    assert "must be (N, 12)" in refused("train", *HYDROGEN, *quick, "step.states=short.npy")
    np.save("percent.npy", 100 * argon)
    assert "row 0 is no gas" in refused("train", *HYDROGEN, *quick, "step.states=percent.npy")


@pytest.mark.parametrize(("name", "count"), [("robertson", 1), ("pollu", 3)])
def test_an_odes_linear_totals_are_found(name, count):
    system = step_system(builtin_problem(name), (1e-3, 1e-1))
    totals, route = np.array(system.law.invariants), system.routes[0][:, : system.law.n_states]
    assert np.linalg.matrix_rank(totals) == count
    assert np.all(np.ptp(route @ totals.T, axis=0) < 1e-8 * (route @ np.abs(totals).T).max(axis=0))


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_weights_with_the_states_that_it_visited(cli, quick):
    arguments = ["train", *CHAIN_STEPS, *quick, *FEW, "hparams.steps=400", "hparams.rounds=2"]
    cli(*arguments, "run_dir=whole")
    assert sorted(file.name for file in Path("whole/checkpoints").glob("*.npz")) == ["added-120.npz", "added-240.npz"]
    process = start(*arguments, "run_dir=killed", "trainer.checkpoint_seconds=0")
    wait_for(lambda: Path("killed/history.csv").exists() and len(table("killed/history.csv")) > 1, process)
    process.kill()
    finish(process, -9)
    assert "from step" in cli(*arguments, "run_dir=killed", "resume=true")
    assert np.array_equal(weights("killed"), weights("whole"))
    cli(*arguments, "run_dir=plain", "hparams.rounds=0")
    assert not np.array_equal(weights("plain"), weights("whole"))


@pytest.mark.slow
def test_two_processes_train_one_stepper_with_dashboards(quick):
    arguments = [*HYDROGEN, *quick, *FEW, "trainer=ddp", "logger=default", "hparams.validations=10", "run_dir=run"]
    finish(start("train", *arguments))
    assert metrics("run")["val/loss"] < float(table("run/history.csv")[0]["val/loss"])
    assert list(Path("run/tensorboard").iterdir())
    assert list(Path("run/wandb").glob("offline-run-*"))


@pytest.mark.slow
def test_a_search_ranks_steppers(cli, quick):
    search = ["-m", "sweep=optuna", "sweep.trials=2", "hparams.rounds=0", "logger.report=false", "run_dir=search"]
    cli("train", *CHAIN_STEPS, *quick, *FEW, *search)
    assert [row["status"] for row in table("search/ranking.csv")] == ["done", "done"]


def test_evaluate_repeats_the_runs_errors(hydrogen_run, data_dir, cli, refused):
    key = lilan.load(hydrogen_run)._metadata.origin["data"]["key"]
    data = next(data_dir.glob(f"*{key}.h5"))
    cli("evaluate", hydrogen_run, data, "-o", "scored")
    assert metrics("scored").items() <= metrics(hydrogen_run).items()
    assert "holds single steps" in refused("train", "problem=data", f"data.path={data}")


def test_the_benchmark_races_at_equal_error(chain_stepper_run, cli):
    cli("benchmark", chain_stepper_run, "--problem", f"{TOYS}:chain", "--cells", "100", "-o", "out")
    ours, *peers = json.loads(Path("out/benchmark.json").read_text())["rows"]
    assert [peer["family"] for peer in peers] == ["LSODA", "lilan.Solver"]
    assert all(0 < peer["error"] <= ours["error"] for peer in peers)


def test_the_benchmark_gives_cantera_both_of_its_solvers(hydrogen_run, cli, monkeypatch):
    monkeypatch.setattr("lilan.steppers.benchmark.measure.CELLS", 30)
    assert "times as fast as Cantera's CVODE" in cli("benchmark", hydrogen_run, "--cells", "100", "-o", "out")
    ours, *peers = json.loads(Path("out/benchmark.json").read_text())["rows"]
    assert [peer["name"].split()[-1] for peer in peers] == ["dense", "preconditioned", "lilan.Solver"]
    assert all(peer["error"] <= ours["error"] for peer in peers)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train", *HYDROGEN, "baseline=node"], "would integrate within every step"),
        (["train", *HYDROGEN, "hparams=paper"], "no settings for task=step"),
        (["train", *HYDROGEN, "scaling.states=log"], "means nothing here"),
        (["train", *HYDROGEN, "step.dt=[1e-6,1e-7]"], "must be [LOW, HIGH]"),
        (["train", "problem=hydrogen", "step.dt=1e-6"], "With task=step"),
        (["train", *CHAIN, "task=step"], "Give dt"),
        (["train", *WAVE, "task=step"], "is a PDE"),
        (["train", "problem=cr", "task=step"], "Step cr_full"),
        (["train", "problem=data", "data.path=x.h5", "task=step"], "needs an equation"),
        (["study", "seeds", *HYDROGEN], "run a sweep"),
    ],
)
def test_what_cannot_work_is_refused_with_its_reason(arguments, message, refused):
    assert message in refused(*arguments)


def test_a_stepper_has_no_table_of_predictions_and_no_onnx(chain_stepper_run, refused):
    assert "is a stepper" in refused("predict", chain_stepper_run, "inputs.csv", "-o", "out.csv")
    assert "no ONNX form" in refused("export", chain_stepper_run, "--format", "onnx", "-o", "out")


def test_an_equation_that_depends_on_time_is_refused():
    forced = lilan.ODEProblem(lambda t, y, p: [np.sin(t) - p["k"] * y[0]], [1], {"k": (1, 2)}, np.linspace(0, 3, 9))
    with pytest.raises(lilan.InputError, match="depends on t"):
        lilan.fit_stepper(forced, dt=(0.01, 0.1))

"""lilan on a simulated Windows, which windows/sitecustomize.py describes."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import CHAIN, QUICK, ROOT, TOYS, metrics, python, table
from toys import chain_solution

import lilan
from data_gen.problems import load_problem
from lilan.cli.main import COMMANDS

RUN_COMMANDS = """
import contextlib, io, json, sys, traceback
from lilan.cli.main import main

outcomes = {}
for name, arguments in json.load(sys.stdin).items():
    output = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)  # as when it is redirected to a file
    errors = io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
        try:
            status = main(arguments)
        except SystemExit as end:
            status = end.code
        except Exception:
            status = traceback.format_exc()
    outcomes[name] = [status, output.buffer.getvalue().decode("cp1252"), errors.getvalue()]
json.dump(outcomes, open("outcomes.json", "w"))
"""
IMPORT_ALL = f"""
import importlib, pathlib
root = pathlib.Path({str(ROOT)!r})
for file in [*root.glob("data_gen/**/*.py"), *root.glob("lilan/**/*.py")]:
    importlib.import_module(".".join(file.relative_to(root).with_suffix("").parts).removesuffix(".__init__"))
"""
pytestmark = pytest.mark.filterwarnings("ignore::lilan.OutOfRangeWarning")


def on_windows(commands, first=""):
    """Run the commands in one process. Return the exit status, the output and the error output of each."""
    paths = os.pathsep.join([str(Path(__file__).with_name("windows")), str(ROOT)])
    python(first + RUN_COMMANDS, input=json.dumps(commands), env=os.environ | {"PYTHONPATH": paths})
    return json.loads(Path("outcomes.json").read_text())


def test_every_module_imports_every_command_starts_and_what_cannot_work_is_refused():
    refused = {
        "simulator": ["generate", "problem=custom", f"problem.source={TOYS.with_name('toy_simulators.py')}:decays"],
        "two devices": ["train", *CHAIN, *QUICK, "trainer=ddp"],
        "submitit": ["train", "-m", *CHAIN, *QUICK, "seed=0,1", "hydra/launcher=submitit_local"],
    }
    outcomes = on_windows({name: [name, "--help"] for name in COMMANDS} | refused, first=IMPORT_ALL)
    for name in COMMANDS:
        assert outcomes[name][0] == 0 and f"usage: lilan {name}" in outcomes[name][1], outcomes[name]
    for name in refused:
        status, _, errors = outcomes[name]
        assert status == 1 and errors.count("\n") == 1 and errors.startswith("error: ") and "Windows" in errors


@pytest.mark.slow
def test_the_commands_work_without_compiled_code():
    rows = np.random.default_rng(0).uniform([1, 1], [2, 3], (24, 2))
    times = np.linspace(0, 4, 9)
    np.savez("runs.npz", inputs=rows, times=times, states=chain_solution(rows, times))
    pd.DataFrame(rows[:3], columns=["k", "a"]).to_csv("inputs.csv", index=False)
    seen = {"quantity": "A", "time": times, "value": chain_solution([[1.5, 2]], times)[0, :, 0], "sigma": 0.1, "a": 2}
    pd.DataFrame(seen).to_csv("seen.csv", index=False)
    outcomes = on_windows(
        {
            "generate": ["generate", *CHAIN, *QUICK, "data.path=chain.h5"],
            "train": ["train", *CHAIN, *QUICK, "hparams.steps=300", "logger=tensorboard", "run_dir=θ"],
            "sweep": ["train", "-m", *CHAIN, *QUICK, "test=false", "seed=0,1", "run_dir=sweep"],
            "import": ["import", "runs.npz", "-o", "imported.h5"],
            "predict": ["predict", "θ", "inputs.csv", "-o", "predicted.csv"],
            "evaluate": ["evaluate", "θ", "chain.h5"],
            "sensitivity": ["sensitivity", "θ", "C", "--times", "1", "-o", "indices"],
            "infer": ["infer", "θ", "seen.csv", "--effective-samples", "100", "-o", "posterior"],
            "export": ["export", "θ", "-o", "exported"],
            "export solver": ["export", "--solver", f"{TOYS}:chain", "-o", "solver"],
        }
    )
    status, _, errors = outcomes.pop("export solver")
    assert status == 1 and errors.count("\n") == 1 and "Windows" in errors
    assert {name: outcome for name, outcome in outcomes.items() if outcome[0] != 0} == {}
    assert "lilan compiles no C on Windows" in outcomes["train"][2] and "\\u03b8" in outcomes["train"][1]
    assert metrics("θ")["test/relative_error"] < 0.05
    assert [row["status"] for row in table("sweep/ranking.csv")] == ["done", "done"]
    predicted = pd.read_csv("predicted.csv")[["A", "B", "C"]].to_numpy().reshape(3, -1, 3)
    np.testing.assert_allclose(predicted, lilan.load("θ").predict(rows[:3]), atol=1e-4)


@pytest.mark.parametrize("suffix", ["", ":problem"])
def test_the_colon_of_a_drive_does_not_start_a_name(suffix):
    Path("C:").mkdir()
    Path("C:/mine.py").write_text("from toys import chain as problem")
    assert load_problem(f"C:/mine.py{suffix}").state_names == ["A", "B", "C"]

import json
import re
import shutil
import subprocess
import sys
import urllib.request
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import CHAIN, REPORT, ROOT, TOYS, WAVE, box, metrics, python, start, weights

import lilan
from lilan.jobs.config import compose_settings


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("problem=lithium", "no problem 'lithium'. Choose from allen_cahn"),
        ("hparams.step=3", "Did you mean hparams.steps"),
        ("+hparams.speed=3", "hparams.speed"),
        ("hparams.steps=-1", "hparams.steps=-1"),
        ("hparams.learning_rate=nan", "hparams.learning_rate"),
        ("trainer.precision=16", "float32"),
        ("hparams.epochs=3", "either hparams.steps or"),
        ("problem=data data.path=x.h5 data.train=9", "means nothing"),
        ("seed=0,1", "Add -m"),
        ("seed", "key=value"),
        ("sweep=optuna", "Add -m"),
        ("baseline=node variant=independent", "give one"),
        ("baseline=direct hparams.clock=false", "no clock"),
        ("baseline=deeponet baseline.solver=rk4", "baseline.solver"),
        ("baseline=sulzer_buck_1 baseline.latent=9", "at most the 3"),
        ("symmetry.shift=phase", "no shift symmetry"),
        ("problem=data", "data.path"),
        ("problem=data data.path=absent.h5", "no file absent.h5"),
        ("problem=custom", "problem.source"),
        ("problem=custom problem.source=absent.py:x", "no file absent.py"),
        ("data.sampling=grid data.train=10", "data.train=8"),
        ("data.train=100000000", "limit"),
        ("data.solver=etdrk4", "lsoda or bdf"),
        ("hparams.trajectories=999", "more than the 64"),
        ("run_dir=/dev/null/run", "cannot write"),
        ("data_dir=/dev/null/data", "data_dir"),
        ("trainer.accelerator=cuda trainer.devices=63", "CUDA"),
    ],
)
def test_bad_input_gets_one_line(overrides, message, refused, quick):
    assert message in refused("train", *quick, *overrides.split())


def test_a_neural_ode_refuses_patches(refused, quick):
    assert "means nothing" in refused("train", *WAVE, *quick, "baseline=node", "symmetry.shift=patches")


@pytest.mark.slow
def test_a_finished_run_is_never_overwritten_unasked(cli, refused, quick):
    command = ["train", *CHAIN, *quick, "run_dir=my r\u00fcn's (1)"]
    assert "lilan.load(" in cli(*command)
    before = weights("my r\u00fcn's (1)")
    assert "overwrite=true" in refused(*command, "seed=1")
    assert "seed: 0 -> 1" in refused(*command, "seed=1", "resume=true")
    assert "symmetry" in refused(*command, "overwrite=true", "symmetry.sign=true")
    assert "already finished" in cli(*command, "resume=true")
    assert np.array_equal(weights("my r\u00fcn's (1)"), before)
    cli(*command, "seed=1", "overwrite=true")
    assert not np.array_equal(weights("my r\u00fcn's (1)"), before)

    for extra in ([], [], ["resume=true"]):
        cli("train", *CHAIN, *quick, *extra)
    assert len(list(Path("runs").iterdir())) == 2


def test_every_problem_composes_with_every_preset():
    groups = {name: [file.stem for file in (ROOT / "conf" / name).glob("*.yaml")] for name in ("problem", "hparams")}
    for problem in groups["problem"]:
        for preset in groups["hparams"]:
            hparams = compose_settings([f"problem={problem}", f"hparams={preset}", "data.path=x"]).hparams
            assert (hparams.total_steps(1000) <= 300) == (preset == "smoke")
    assert compose_settings(["hparams.epochs=3", "hparams.batch_size=10"]).hparams.total_steps(100) == 30
    assert compose_settings(["hparams=paper", "hparams.steps=3"]).hparams.total_steps(100) == 3
    paper = compose_settings(["problem=cahn_hilliard", "hparams=paper"])
    assert (paper.symmetry.shift, paper.scaling.time, paper.hparams.total_steps(900)) == ("none", "linear", 20_000)


def test_predict_matches_columns_by_name_and_writes_each_format(robertson_run, cli, refused, monkeypatch):
    monkeypatch.setattr("lilan.cli.predict.BLOCK_VALUES", 20)
    monkeypatch.setattr("data_gen.importers.table.BLOCK_CELLS", 12)
    inputs = box(7)
    Path("in.csv").write_text(
        "label;P3;rate;p1\n"
        + "".join(f"case {i};{c};{b};{a}\n" for i, (a, b, c) in enumerate(inputs)).replace(".", ",")
    )
    assert "no column 'p2' (found: label, P3, rate, p1)" in refused("predict", robertson_run, "in.csv", "-o", "out.csv")
    for name in ("out.csv", "out.npz", "out.h5"):
        cli("predict", robertson_run, "in.csv", "-o", name, "--column", "p2=rate", "--times", "1e-3,1", "50")
    expected = lilan.load(robertson_run).predict(inputs, [1e-3, 1, 50])
    table = np.loadtxt("out.csv", delimiter=",", skiprows=1).reshape(7, 3, 5)
    np.testing.assert_allclose(table[..., 2:], expected, rtol=1e-11)
    assert (table[4, :, :2] == [[4, 1e-3], [4, 1], [4, 50]]).all()
    np.testing.assert_array_equal(np.load("out.npz")["states"], expected)
    with h5py.File("out.h5") as file:
        np.testing.assert_array_equal(file["states"], expected)
    assert "--overwrite" in refused("predict", robertson_run, "in.csv", "-o", "out.csv")


def test_predict_names_the_lines_that_are_out_of_range_or_faulty(robertson_run, cli, refused):
    Path("in.csv").write_text("p1,p2,p3\n0.04,3e7,1e4\n\n0.4,3e7,1e4\n")
    assert "1 of 2 rows (lines 4)" in cli("predict", robertson_run, "in.csv", "-o", "out.csv")
    Path("in.csv").write_text("p1,p2,p3\n0.04,3e7,1e4\n0.04,inf,1e4\n")
    assert "line 3, column 'p2'" in refused("predict", robertson_run, "in.csv", "-o", "other.csv")
    Path("in.csv").write_text("p1,p2,p3\n#DIV/0!,3e7,1e4\n0.04,3e7,1e4\n")
    assert "line 2, column 'p1'" in refused("predict", robertson_run, "in.csv", "-o", "other.csv")
    assert not Path("other.csv").exists()


def test_the_dashboard_serves_curves_plots_and_hyperparameters_on_loopback(cli, quick):
    cli("train", *CHAIN, *quick, "logger=tensorboard", REPORT, "run_dir=runs/one")
    server = start("dashboard", "--port", "0")
    try:
        url = next(match[0] for line in server.stdout if (match := re.search(r"http://127\.0\.0\.1:\d+/", line)))
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        wanted = {
            "scalars/tags": b"val/relative_error",
            "images/tags": b"Worst",
            "hparams/experiment?request={}": b"hparams.width",
        }
        for route, text in wanted.items():
            assert any(text in opener.open(f"{url}data/plugin/{route}").read() for _ in range(2000))
        tags = {}
        for plugin in ("scalars", "images"):
            (tags[plugin],) = json.load(opener.open(f"{url}data/plugin/{plugin}/tags")).values()
        assert min([*tags["scalars"], *tags["images"]]) == "Loss curves (log10)/training loss"  # it opens on the first
    finally:
        server.kill()
        server.communicate()


def test_a_run_without_a_test_is_tested_by_a_resume(cli, quick):
    command = ["train", *CHAIN, *quick, REPORT, "run_dir=run"]
    assert "not tested" in cli(*command, "test=false")
    assert not any(key.startswith("test/") for key in metrics("run"))
    assert not Path("run/report.html").exists()
    untested = lilan.load("run").predict([[1.5, 2]])
    cli(*command, "resume=true")
    assert metrics("run")["test/relative_error"] > 0
    assert np.array_equal(lilan.load("run").predict([[1.5, 2]]), untested)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        ["problem=robertson"],
        WAVE,
        [*CHAIN, "task=step", "step.dt=[0.01,0.1]"],
        ["problem=custom", f"problem.source={TOYS.with_name('toy_signals.py')}:exchange"],
        ["problem=custom", f"problem.source={TOYS.with_name('toy_scalars.py')}:warming"],
    ],
    ids=["built in", "PDE", "steps", "signals", "simulator"],
)
def test_generating_imports_neither_lightning_nor_torch(problem):
    python(
        "import sys; from lilan.cli.main import main\n"
        f"assert main({['generate', *problem, 'hparams=smoke']}) == 0\n"
        "assert not {'lightning', 'torch'} & set(sys.modules)"
    )


@pytest.mark.slow
def test_the_wheel_trains_from_another_folder(quick):
    shutil.copytree(
        ROOT, "source", ignore=shutil.ignore_patterns(".venv", ".git", ".*cache", "data", "runs", "__pycache__")
    )
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", "dist", "source"],
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next(Path("dist").glob("*.whl"))) as wheel:
        wheel.extractall("site")
    sources = {
        path.relative_to("source") for name in ("lilan", "data_gen") for path in Path("source", name).rglob("*.*")
    }
    assert all(Path("site", path).exists() for path in sources)
    assert all(Path("site/lilan", path.relative_to("source")).exists() for path in Path("source/conf").rglob("*.*"))
    assert "lilan = lilan.cli.main:main" in next(Path("site").glob("*/entry_points.txt")).read_text()
    python(
        "import sys; sys.path.insert(0, 'site'); import lilan; from lilan.cli.main import main\n"
        f"assert '/site/' in lilan.__file__ and main({['train', *quick, 'run_dir=run']}) == 0\n"
        "lilan.load('run').predict([[0.04, 3e7, 1e4]], backend='native')"
    )
    assert metrics("run")["parameters"] > 0

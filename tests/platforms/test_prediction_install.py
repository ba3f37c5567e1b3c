"""The install for prediction, as pip builds it from its wheel: its size, its results and its refusals."""

import os
import re
import subprocess
import sys
from pathlib import Path

import fmpy
import numpy as np
import pytest
import toy_meshes
from helpers import FIXTURES, QUICK, ROOT, TOYS
from toy_outputs import bed
from toy_scalars import INPUTS, TIMES, reaction, steady, warming_plate
from toy_signals import exchange, exchange_solution

import lilan
from data_gen.base.installation import LEFT_OUT, REMEDY
from lilan.cli.main import COMMANDS
from lilan.surrogate.surrogate import metadata_of
from lilan.validation.combination import GroupComparison

pytestmark = pytest.mark.slow

MAX_BYTES = 150_000_000
CALLS = Path(__file__).with_name("prediction_calls.py")
CHAIN = FIXTURES / "v1/chain.safetensors"


def run(*command, status=0, cwd=None, **variables):
    """Run a program with nothing of this checkout on its path, and return what it printed."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | variables
    result = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=cwd, timeout=900)
    assert result.returncode == status, result.stdout + result.stderr
    return result.stdout + result.stderr


@pytest.fixture(scope="module")
def venv(tmp_path_factory):
    """A new environment, into which pip has installed the wheel and what that asks for."""
    folder = tmp_path_factory.mktemp("install")
    run(sys.executable, "-m", "venv", folder / "venv")
    pip = folder / "venv/bin/pip"
    run(pip, "wheel", "--no-deps", "--wheel-dir", folder, ROOT / "install/predict")
    run(pip, "install", folder / f"lilan-{lilan.__version__}+predict-py3-none-any.whl")
    return folder / "venv"


@pytest.fixture(scope="module")
def surrogates(tmp_path_factory):
    """A folder with a briefly trained surrogate of each kind."""
    folder = tmp_path_factory.mktemp("surrogates")

    def fit(name, problem, *overrides, **arrays):
        overrides = [f"data_dir={folder}", f"run_dir={folder / name}", "trainer.threads=1", *overrides]
        surrogate = lilan.fit(problem, overrides, **arrays)
        surrogate.save(folder / f"{name}.safetensors")
        return metadata_of(surrogate)

    runs = ["logger=csv", "logger.report=false", "data.runs=24", "data.audit=0"]
    warming = lilan.Simulator(warming_plate, INPUTS, TIMES, units={"time": "s"})
    assert fit("network", reaction, *QUICK).intervals
    assert fit("per_run", warming, *runs, "baseline=gaussian_process").scalars
    assert fit("steady", steady, *runs, "baseline=polynomial").is_steady
    assert fit("mesh", toy_meshes.problem, *QUICK, "data.runs=24", "hparams.steps=400").layout.meshes
    assert fit("signals", exchange, *QUICK).scaling.driven.prior
    times, u = 0.25 * np.arange(600), np.random.default_rng(0).uniform(0, 2, 150).repeat(4)
    record = {"states": exchange_solution([[1, 1]], times, u)[:, :, :1], "times": times, "signals": {"u": u[None]}}
    assert fit("record", None, *QUICK, **record).scaling.driven.burn_in

    with pytest.MonkeyPatch.context() as patch:  # Each of the three candidates gets one output.
        usual = GroupComparison.owners

        def owners(comparison, rows=None):
            return np.array([0, 2, 1]) if len(comparison.whole.work) == 3 else usual(comparison)

        patch.setattr(GroupComparison, "owners", owners)
        for name, value in (("CLOSE", np.inf), ("EXACT", 0), ("ENOUGH", 0), ("ENOUGH_WITH_FEW_RUNS", 0)):
            patch.setattr(f"lilan.jobs.candidates.{name}", value)
        assert len(fit("combined", bed, *runs, "hparams.steps=30").members) == 2
    return folder


def test_it_is_small_and_complete_and_has_no_heavy_library(venv):
    (site,) = venv.glob("lib/python*/site-packages")
    assert 1024 * int(run("du", "-sk", site).split()[0]) < MAX_BYTES
    assert [name for name in LEFT_OUT if (site / name).exists()] == []
    assert (site / "numpy").exists() and {"torch", "lightning", "wandb", "tensorboard", "onnx"} < set(LEFT_OUT)
    run(venv / "bin/pip", "check")
    sources = [path for name in ("lilan", "data_gen") for path in (ROOT / name).rglob("*.*") if path.suffix != ".pyc"]
    assert [path for path in sources if not (site / path.relative_to(ROOT)).exists()] == []


def numbers_and_words(text):
    parts = re.split(r"(\d+\.?\d*(?:e[-+]?\d+)?)", text)
    return np.array(parts[1::2], float), parts[::2]


def test_it_gives_the_results_of_the_full_install(venv, surrogates):
    small, full = Path("small"), Path("full")
    small.mkdir(), full.mkdir()
    # With an empty cache, each generates every kernel itself. A cached solver would renumber an export's variables.
    run(venv / "bin/python", CALLS, surrogates, cwd=small, LILAN_CACHE_DIR=os.path.abspath("small_cache"))
    run(
        sys.executable, CALLS, surrogates, cwd=full, PYTHONPATH=str(ROOT), LILAN_CACHE_DIR=os.path.abspath("full_cache")
    )

    found, expected = np.load(small / "results.npz"), np.load(full / "results.npz")
    assert found.files == expected.files
    assert {"record: observed A", "signals: equilibrium step", "mesh: interval", "steady: rise_low"} < set(found.files)
    for name in expected.files:
        # The solver's default atol comes from a pilot solve, which only the full install makes with SciPy.
        tolerance = 1e-10 if name.startswith("solver") else 0
        np.testing.assert_allclose(found[name], expected[name], rtol=tolerance, atol=0, err_msg=name)
        assert not np.isnan(found[name]).all(), name

    files = [path.relative_to(full) for path in full.glob("*/**/*.*")]
    assert {"tables/combined.csv", "c/solver_chain/solver.c", "fmu/record.fmu"} < set(map(str, files))
    for file in files:
        if file.suffix == ".fmu" and "solver" in file.name:
            ours, theirs = (fmpy.simulate_fmu(folder / file).tolist() for folder in (small, full))
            np.testing.assert_allclose(ours, theirs, rtol=1e-10, equal_nan=False, err_msg=str(file))
        elif (small / file).read_bytes() != (full / file).read_bytes():
            assert "solver" in str(file) or "stepper" in str(file), file
            ours, theirs = (numbers_and_words((folder / file).read_text()) for folder in (small, full))
            assert ours[1] == theirs[1], file
            np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-6, err_msg=str(file))


def assert_says_what_to_install(printed, *words):
    assert printed.startswith("error: ") and printed.count("\n") == 1, printed
    assert all(word in printed for word in ("pip install", *words)), printed


@pytest.mark.parametrize("name", sorted(set(COMMANDS) - {"predict", "export"}))
def test_another_command_says_what_to_install(venv, name):
    Path("runs.csv").write_text("k,time,y\n1,0,1\n1,1,2\n2,0,1\n2,1,3\n")
    given = {"train": [], "generate": [], "dashboard": [], "study": ["--list"], "import": ["runs.csv", "-o", "runs.h5"]}
    printed = run(venv / "bin/lilan", name, *given.get(name, [CHAIN]), status=1)
    assert_says_what_to_install(printed, f"`lilan {name}` needs", REMEDY)
    explained = run(venv / "bin/lilan", name, "--help")
    assert explained.startswith(f"usage: lilan {name}") and REMEDY in explained


def test_the_help_and_the_training_script_say_what_to_install(venv):
    assert "only predict and export work" in run(venv / "bin/lilan", "--help")
    assert "--interval" in run(venv / "bin/lilan", "predict", "--help")
    assert "--solver" in run(venv / "bin/lilan", "export", "--help")
    assert_says_what_to_install(run(venv / "bin/python", "-B", ROOT / "train.py", status=1), "`lilan train` needs")


@pytest.mark.parametrize(
    ("arguments", "needed"),
    [
        (["predict", CHAIN, "inputs.csv", "-o", "out.csv", "--backend", "torch"], "torch"),
        (["predict", CHAIN, "inputs.csv", "-o", "out.h5"], "h5py"),
        (["predict", CHAIN, "inputs.parquet", "-o", "out.csv"], "pyarrow"),
        (["predict", CHAIN, "inputs.csv", "-o", "out.csv", "--times", "times.mat"], "scipy"),
        (["export", CHAIN, "--format", "onnx", "-o", "out"], "needs the full install"),
        (["export", "--solver", "hydrogen", "-o", "out"], "Cantera"),
    ],
)
def test_an_option_that_needs_more_says_what_to_install(venv, arguments, needed):
    Path("inputs.csv").write_text("k,a\n1.5,2\n")
    Path("inputs.parquet").write_bytes(b"PAR1")
    Path("times.mat").write_bytes(b"MATLAB 5.0")
    assert_says_what_to_install(run(venv / "bin/lilan", *arguments, status=1), needed)
    assert not list(Path().glob("out*"))


def test_a_surrogate_without_a_kernel_says_what_to_install(venv, quick):
    lilan.fit(reaction, [*quick, "baseline=node", "run_dir=run"])
    Path("inputs.csv").write_text("k\n0.3\n")
    printed = run(venv / "bin/lilan", "predict", "run", "inputs.csv", "-o", "out.csv", status=1)
    assert_says_what_to_install(printed, "there is no C kernel", "torch")


def refusal(venv, call, **variables):
    """Return the message of the InputError that a call raises, as a command would print it."""
    code = f"import lilan\nsurrogate = lilan.load({str(CHAIN)!r})\ntry: {call}\n"
    code += "except lilan.InputError as error: print('error:', error)"
    return run(venv / "bin/python", "-c", code, **variables)


def test_without_a_compiler_it_asks_for_one(venv):
    Path("inputs.csv").write_text("k,a\n1.5,2\n")
    nothing = {"CC": "no-compiler", "LILAN_CACHE_DIR": os.path.abspath("cache")}
    printed = run(venv / "bin/lilan", "predict", CHAIN, "inputs.csv", "-o", "out.csv", status=1, **nothing)
    assert_says_what_to_install(printed, "install GCC or Clang", "torch")
    printed = refusal(venv, "lilan.Solver('robertson').predict([0.04, 3e7, 1e4])", **nothing)
    assert_says_what_to_install(printed, "install GCC or Clang", "scipy")
    run(venv / "bin/lilan", "export", CHAIN, "-o", "surrogate", **nothing)


@pytest.mark.parametrize(
    "call",
    [
        *(f"lilan.{name}" for name in ("fit", "fit_stepper", "refit", "infer", "sensitivity", "SurrogateModule")),
        "surrogate.module",
        "surrogate.plot()",
        "surrogate.to_xarray([1.5, 2])",
        "surrogate.predict([1.5, 2], backend='torch')",
        "lilan.Solver(lilan.ODEProblem(lambda t, y, p: [-round(y[0])], [1], times=[0, 1])).predict()",  # no trace
        "lilan.Solver('allen_cahn').predict([0.1] * len(lilan.Solver('allen_cahn').input_names))",
    ],
)
def test_a_call_that_needs_more_raises_an_input_error(venv, call):
    assert_says_what_to_install(refusal(venv, call))


def test_a_trajectory_with_a_pole_fails_alone_and_help_works(venv):
    code = """if True:
        import pydoc, lilan
        problem = lilan.ODEProblem(lambda t, y, p: y**2, lambda p: [p["a"]], {"a": (0.1, 0.2)}, [0, 2])
        solver = lilan.Solver(problem)
        has_help = "load(" in pydoc.plain(pydoc.render_doc(lilan))
        print(solver.predict([[1.0], [0.25]])[:, 1, 0].round(5), solver.unsolved, has_help)
    """
    printed = run(venv / "bin/python", "-c", code)
    assert "[nan 0.5] [0] True" in printed and "which the full install tries next" in printed


def test_a_module_that_the_users_own_file_lacks_is_not_blamed_on_the_install(venv):
    Path("mine.py").write_text(f"import scipy\n{TOYS.read_text()}")
    printed = run(venv / "bin/lilan", "export", "--solver", "mine.py:chain", "-o", "out", status=1)
    assert "ModuleNotFoundError: No module named 'scipy'" in printed and "mine.py" in printed
    assert "pip install" not in printed

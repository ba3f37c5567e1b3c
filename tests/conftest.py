import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

# Before lilan is imported: shape annotations are checked under pytest, and nothing reaches a network or a home folder.
install_import_hook(
    [f"lilan.nets.{name}" for name in ("lilan", "direct", "deeponet", "sulzer_buck")], "beartype.beartype"
)
SCRATCH = tempfile.TemporaryDirectory(prefix="lilan-tests-")
os.environ |= {"WANDB_MODE": "offline", "OMP_NUM_THREADS": "1"}
if "PYTEST_XDIST_WORKER" not in os.environ:  # the workers share their compiled kernels
    os.environ["LILAN_CACHE_DIR"] = os.environ.get("LILAN_TEST_CACHE", SCRATCH.name)
os.environ |= {f"WANDB_{name}_DIR": SCRATCH.name for name in ("CACHE", "DATA", "CONFIG")}
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

from helpers import QUICK, REPORT, TOYS  # noqa: E402
from toys import chain  # noqa: E402

import lilan  # noqa: E402
from lilan.cli.main import main  # noqa: E402


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the published reference data in ../shared is absent")
    return folder


@pytest.fixture(scope="session")
def data_dir(tmp_path_factory):
    return tmp_path_factory.mktemp("data")


@pytest.fixture(scope="session")
def quick(data_dir):
    """Overrides for a run of a second or so."""
    return [*QUICK, f"data_dir={data_dir}"]


@pytest.fixture(scope="session")
def robertson_run(tmp_path_factory, quick):
    folder = tmp_path_factory.mktemp("robertson")
    lilan.fit("robertson", [*quick, REPORT, "hparams.steps=500", f"run_dir={folder}"])
    return folder


@pytest.fixture(scope="session")
def wave_run(tmp_path_factory, quick):
    folder = tmp_path_factory.mktemp("wave")
    source = f"problem.source={TOYS}:wave"
    sizes = ["hparams.steps=200", "symmetry.patch=5"]
    assert main(["train", "problem=custom", source, *quick, REPORT, *sizes, f"run_dir={folder}"]) == 0
    return folder


@pytest.fixture(scope="session")
def hydrogen_run(tmp_path_factory, quick):
    folder = tmp_path_factory.mktemp("hydrogen")
    sizes = ["hparams.steps=800", "data.train=20000", "step.flames=4", "step.trajectories=24", "step.test_steps=1000"]
    lilan.fit_stepper("hydrogen", overrides=[*quick, REPORT, *sizes, f"run_dir={folder}"])
    return folder


@pytest.fixture(scope="session")
def chain_stepper_run(tmp_path_factory, quick):
    folder = tmp_path_factory.mktemp("chain")
    lilan.fit_stepper(chain, dt=(0.01, 0.2), overrides=[*quick, "hparams.steps=2000", f"run_dir={folder}"])
    return folder


@pytest.fixture
def cli(capsys):
    """Runs a command that must succeed, and returns what it printed."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return printed.out + printed.err

    return run


@pytest.fixture
def refused(capsys):
    """Runs a command that must fail with one line, and returns that line."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        error = capsys.readouterr().err
        assert status != 0
        assert "Traceback" not in error
        assert error.splitlines()[-1].startswith("error: ")
        return error.splitlines()[-1]

    return run


@pytest.fixture
def wandb_env():
    kept = {key: value for key, value in os.environ.items() if key not in ("WANDB_MODE", "WANDB_API_KEY")}
    own = {"NETRC": os.path.abspath("netrc"), "WANDB_CONFIG_DIR": os.getcwd(), "WANDB_X_DISABLE_STATS": "true"}
    return kept | own | {"no_proxy": "127.0.0.1", "NO_PROXY": "127.0.0.1"}

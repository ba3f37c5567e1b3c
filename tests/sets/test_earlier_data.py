"""Data that a lilan with the unchecked solver made: it serves on if it is right, and is refused if it is not."""

import json
from pathlib import Path

import h5py
import pytest
from helpers import CHAIN, QUICK, metrics

RUN = ["train", *CHAIN, *QUICK, "data.calibration=32", "run_dir=run"]


def as_made_earlier(path, error):
    """One test trajectory gets this relative error. Training never reads it, and a look at a few would miss it."""
    with h5py.File(path, "r+") as file:
        origin = json.loads(file.attrs["origin"])
        del origin["recipe"]
        file.attrs["origin"] = json.dumps(origin | {"key": "earlier"})
        file["test/states"][3] *= 1 + error


@pytest.fixture
def begun(cli):
    """The cached data of a run that is not finished, under a name that today's settings do not give."""
    cli(*RUN, "test=false")
    for name in ("metrics.json", "surrogate.safetensors"):
        Path("run", name).unlink()
    (cached,) = Path("data").glob("*.h5")
    return cached.rename(cached.with_name(cached.name.partition("-")[0] + "-earlier.h5"))


def test_a_run_resumes_on_right_data_even_beside_newer(begun, cli):
    as_made_earlier(begun, 1e-5)
    assert str(begun) in cli(*RUN, "resume=true", "hparams.steps=40")
    assert "test/bound_coverage" in metrics("run")
    assert str(begun) not in cli(*RUN, "run_dir=other")
    assert str(begun) in cli(*RUN, "resume=true", "hparams.steps=50")


def test_wrong_data_is_not_reused(begun, cli, refused):
    as_made_earlier(begun, 0.05)
    assert "that solver was wrong" in refused(*RUN, "resume=true", "hparams.steps=40")
    assert "Delete it" in refused(*RUN, f"data.path={begun}", "run_dir=other")
    assert str(begun) not in cli(*RUN, "overwrite=true")

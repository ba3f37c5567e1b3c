"""Files of every released format version keep opening. The fixtures are never regenerated."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import metrics
from toys import chain_solution

import lilan
from data_gen.dataset import DataSet

V1 = Path(__file__).parent / "fixtures" / "v1"


@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.parametrize("name", ["chain", "patches", "phase"])
def test_a_version_1_surrogate_predicts_what_it_did(name, backend):
    stored = np.load(V1 / "predictions.npz")
    states = lilan.load(V1 / f"{name}.safetensors").predict(
        stored[f"{name}_inputs"], backend=backend, out_of_range="ignore"
    )
    np.testing.assert_allclose(states, stored[f"{name}_states"], rtol=1e-4, atol=1e-5)


def test_a_version_1_data_set_opens_whole():
    data = DataSet(V1 / "chain.h5")
    assert (data.header.state_names, data.header.input_bounds["k"], data.count("train")) == (["A", "B", "C"], [1, 2], 8)
    for split in ("train", "val", "test"):
        block = data.read(split)
        np.testing.assert_allclose(block.states, chain_solution(block.inputs, data.header.times), atol=1e-7)


def test_a_version_1_checkpoint_resumes(cli):
    Path("run/checkpoints").mkdir(parents=True)
    shutil.copy(V1 / "last.ckpt", "run/checkpoints")
    shutil.copy(V1 / "config.yaml", "run")
    sizes = ["hparams=smoke", "hparams.width=4", "hparams.latent=2", "logger=csv"]
    assert "from step 100" in cli(
        "train",
        "problem=data",
        f"data.path={V1 / 'chain.h5'}",
        *sizes,
        "hparams.steps=200",
        "run_dir=run",
        "resume=true",
    )
    assert (
        metrics("run")["test/relative_error"]
        < lilan.load(V1 / "chain.safetensors")._metadata.test_error["test/relative_error"]
    )

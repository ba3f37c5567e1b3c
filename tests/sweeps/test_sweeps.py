import json
import os
import shlex
import struct
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import CHAIN, REPORT, ROOT, finish, start, table, weights
from wandb.proto.wandb_internal_pb2 import Record

from lilan.jobs.config import compose_settings


def wandb_records(folder):
    """An offline run is a LevelDB log: blocks of 32 KiB, holding records or their fragments behind 7-byte headers."""
    (file,) = Path(folder).rglob("*.wandb")
    content, position, pending, records = file.read_bytes(), 7, b"", {}
    while position < len(content):
        if -position % 32768 in range(1, 7):
            position += -position % 32768
            continue
        length, kind = struct.unpack_from("<HB", content, position + 4)
        pending += content[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):
            record, pending = Record.FromString(pending), b""
            records.setdefault(name := record.WhichOneof("record_type"), []).append(getattr(record, name))
    return records


@pytest.mark.slow
def test_a_grid_is_ranked_reproduced_and_logged_as_one_wandb_run_for_each_job(cli, quick):
    command = ["train", "-m", *CHAIN, *quick, "hparams.learning_rate=1e-4,1e-2,1e38", "run_dir=grid"]
    command += ["logger=wandb", REPORT]
    output = cli(*command)
    best, slow, failed = table("grid/ranking.csv")
    assert [float(row["hparams.learning_rate"]) for row in (best, slow, failed)] == [1e-2, 1e-4, 1e38]
    assert "not finite" in failed["status"]
    cli(*shlex.split(output.partition("Reproduce it with: lilan")[2].splitlines()[0]), "run_dir=again", "logger=csv")
    assert np.array_equal(weights("again"), weights(Path("grid", best["folder"])))

    runs = [wandb_records(Path("grid", row["folder"])) for row in (best, slow, failed)]
    assert [run["exit"][0].exit_code for run in runs] == [0, 0, 1]
    assert len({run["run"][0].run_id for run in runs}) == 3
    assert {run["run"][0].run_group for run in runs} == {"grid"}
    config = {item.key: json.loads(item.value_json) for item in runs[0]["run"][0].config.update}
    assert config["hparams"]["learning_rate"] == 1e-2
    logged = {item.key or item.nested_key[0] for row in runs[0]["history"] for item in row.item}
    assert {
        "train/loss",
        "val/relative_error",
        "learning_rate",
        "steps_per_second",
        "Validation case",
        "Worst case",
    } <= logged
    assert "surrogate.safetensors" in [
        entry.path for artifact in runs[0]["artifact"] for entry in artifact.manifest.contents
    ]
    assert cli(*command, "logger=csv").count("already finished") == 2


def test_the_wandb_sweep_file_names_real_keys():
    sweep = yaml.safe_load((ROOT / "scripts" / "wandb_sweep.yaml").read_text())
    values = {
        key: space.get("value", space.get("max", space.get("values", [0])[0]))
        for key, space in sweep["parameters"].items()
    }
    settings = compose_settings([f"{key}={value}" for key, value in values.items()])
    assert settings.hparams.learning_rate == values["hparams.learning_rate"]
    assert (sweep["program"], sweep["command"][-1]) == ("train.py", "${args_no_hyphens}")


@pytest.mark.slow
def test_parallel_jobs_generate_their_data_once(quick):
    environment = {key: value for key, value in os.environ.items() if key != "OMP_NUM_THREADS"}
    command = [
        "train",
        "-m",
        *CHAIN,
        *quick,
        "seed=0,1",
        "hydra/launcher=joblib",
        "run_dir=sweep",
        "data_dir=fresh",
    ]
    finish(start(*command, env=environment))
    assert [row["status"] for row in table("sweep/ranking.csv")] == ["done", "done"]
    assert len(list(Path("fresh").glob("*.h5"))) == 1


@pytest.mark.slow
def test_a_search_survives_a_diverging_trial_and_resumes(cli, quick):
    command = [
        "train",
        "-m",
        "sweep=optuna",
        *CHAIN,
        *quick,
        "hparams.width=8",
        "hparams.learning_rate=choice(0.01,1e38)",
    ]
    cli(*command, "sweep.trials=4")
    (folder,) = Path("runs").iterdir()
    before = {row["folder"]: row["val/relative_error"] for row in table(folder / "ranking.csv")}
    assert cli(*command, "sweep.trials=5").count("Training custom") == 1
    rows = table(folder / "ranking.csv")
    assert before.items() < {row["folder"]: row["val/relative_error"] for row in rows}.items()
    assert {row["status"][:4] for row in rows} == {"done", "fail"}
    assert "hparams.width" not in rows[0]
    assert len({row["hparams.norm_weight"] for row in rows}) == 5


def test_a_mistake_in_a_sweep_is_refused_before_any_job(refused, quick):
    assert "no variant 'typo'" in refused("train", "-m", *CHAIN, *quick, "variant=full,typo", "run_dir=sweep")
    assert not list(Path("sweep").rglob("metrics.json"))

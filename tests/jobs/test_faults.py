"""Kills, signals, full disks and several processes, for real."""

import os
import resource
import signal
import socket
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import CHAIN, REPORT, finish, metrics, python, start, training, wait_for, weights

from lilan.jobs.config import compose_settings
from lilan.jobs.data import prepare_data

pytestmark = pytest.mark.slow

CHECKPOINT = Path("run/checkpoints/last.ckpt")


@pytest.fixture
def command(quick):
    return ["train", *CHAIN, *quick, "hparams.steps=500", "trainer.checkpoint_seconds=0.1"]


def saved_step():
    return torch.load(CHECKPOINT, weights_only=True)["global_step"] if CHECKPOINT.exists() else 0


def test_a_run_that_is_killed_and_signalled_ends_with_the_weights_of_an_uninterrupted_one(command, cli, refused):
    for number in (signal.SIGKILL, signal.SIGTERM, signal.SIGINT):
        before = saved_step()
        process = start(*command, "run_dir=run", "resume=true")
        wait_for(lambda before=before: saved_step() > before, process)
        process.send_signal(number)
        output = finish(process, -number if number == signal.SIGKILL else 128 + number)
        assert number == signal.SIGKILL or f"saved at step {saved_step()}." in output
    assert "unfinished" in refused(*command, "run_dir=run")
    assert "hparams.width: 16 -> 8" in refused(*command, "run_dir=run", "resume=true", "hparams.width=8")
    assert "trainer.threads: None -> 1" in cli(*command, "run_dir=run", "resume=true", "trainer.threads=1")
    cli(*command, "run_dir=whole")
    assert np.array_equal(weights("run"), weights("whole"))
    losses = [np.genfromtxt(f"{name}/history.csv", delimiter=",", skip_header=1)[:, :5] for name in ("run", "whole")]
    np.testing.assert_array_equal(*losses)


def test_a_run_resumed_with_more_steps_follows_the_longer_schedule(cli, refused, quick):
    command = ["train", *CHAIN, *quick, "run_dir=run", "resume=true", "hparams.validations=4"]
    cli(*command, "hparams.steps=20")
    assert "from step 20" in cli(*command, "hparams.steps=40")
    rows = torch.load(CHECKPOINT, weights_only=True)["history"]
    assert [(row["step"], row["learning_rate"]) for row in rows[-2:]] == [
        (30, pytest.approx(0.01 * 11 / 40)),
        (40, pytest.approx(0.01 / 40)),
    ]
    assert "past the 10" in refused(*command, "hparams.steps=10")
    assert metrics("run")["steps"] == 40

    content = CHECKPOINT.read_bytes()
    torch.save(torch.load(CHECKPOINT, weights_only=True) | {"format_version": 999}, CHECKPOINT)
    assert "Upgrade lilan" in refused(*command, "hparams.steps=50")
    CHECKPOINT.write_bytes(content[:-100])
    assert "corrupt" in refused(*command, "hparams.steps=50")


def test_a_full_disk_damages_no_earlier_file(cli, quick):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    command = ["train", *CHAIN, *quick, REPORT, "run_dir=run", "resume=true"]
    cli(*command)
    before = {
        path: path.read_bytes() for path in (CHECKPOINT, Path("run/surrogate.safetensors"), Path("run/report.html"))
    }
    for arguments in ([*command, "hparams.steps=40"], ["generate", *CHAIN, "hparams=smoke", "data_dir=new"]):
        output = finish(start(*arguments, preexec_fn=small_disk), 1)
        assert "Free some space" in output.splitlines()[-1]
        assert "Traceback" not in output
    assert all(path.read_bytes() == content for path, content in before.items())
    assert not [*Path().rglob("*.tmp"), *Path("new").glob("*.h5")]
    cli(*command, "hparams.steps=40")
    assert metrics("run")["steps"] == 40


def test_ranks_share_out_one_global_batch(quick):
    data = training([*CHAIN, *quick, "hparams.corner_share=0", "hparams.batch_size=33"]).data
    whole, first, second = (next(data.batches(0, *place)) for place in ((0, 1), (0, 2), (1, 2)))
    for joined, *parts in zip(whole.tensors, first.tensors, second.tensors, strict=True):
        assert torch.equal(torch.cat(parts), joined)
    assert len(whole.tensors[0].unique(dim=0)) == 33
    assert first.weight + second.weight == pytest.approx(2)


def test_two_processes_write_one_run_with_the_result_of_one(cli, quick):
    """Adam in float64, so that rounding stays small; 15 test trajectories, which two ranks cannot share evenly."""
    common = [
        *CHAIN,
        *quick,
        "trainer.precision=float64",
        "hparams.optimizer=adam",
        "data.test=15",
        "hparams.batch_size=33",
    ]
    output = finish(start("train", "-m", *common, "trainer=ddp", "logger=wandb", "run_dir=sweep"))
    (run,) = [path.parent for path in Path().rglob("metrics.json")]
    assert (len(list(Path().rglob("*.wandb"))), output.count("Reproduce it")) == (1, 1)
    cli("train", *common, "run_dir=one")
    np.testing.assert_allclose(weights(run), weights("one"), atol=1e-9)
    cli("evaluate", run, prepare_data(compose_settings(common)).path, "-o", "scored")
    assert metrics("scored")["test/relative_error"] == pytest.approx(metrics(run)["test/relative_error"], rel=1e-9)


RANK = """
import os, sys, torch
sys.path.insert(0, {tests!r})
from helpers import training
run = training({overrides})
run.run(lambda progress: None)
torch.save(run.model.state_dict(), f"rank{{os.environ['NODE_RANK']}}")
"""


def test_ranks_on_unlike_nodes_end_with_equal_weights(quick):
    """One takes its steps in C and the other in torch, so they round apart as unlike processors do."""
    from concurrent.futures import ThreadPoolExecutor

    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    overrides = [[*CHAIN, *quick, "trainer.num_nodes=2", f"trainer.fused={fused}"] for fused in (True, False)]
    codes = [RANK.format(tests=str(Path(__file__).parents[1]), overrides=own) for own in overrides]
    shared = os.environ | {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": port,
        "LOCAL_RANK": "0",
        "GLOO_SOCKET_IFNAME": "lo",
    }
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda node: python(codes[int(node)], env=shared | {"NODE_RANK": node}), "01"))
    first, second = (torch.load(f"rank{node}", weights_only=True) for node in "01")
    torch.testing.assert_close(first, second, rtol=0, atol=0)

"""SLURM through its environment variables, W&B against a local mock, and machines that lack something."""

import errno
import fcntl
import http.server
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from functools import partial
from pathlib import Path

import pytest
import torch
from helpers import CHAIN, finish, metrics, python, start, table, wait_for

from data_gen.base import locks
from lilan.jobs.config import compose_settings
from lilan.training import cluster
from lilan.training.devices import Placement, placed

pytestmark = pytest.mark.slow

MODE = "from lilan.dashboards.wandb import wandb_mode; print(wandb_mode()[0])"


def free_port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return free.getsockname()[1]


def test_wandbs_own_login_and_offline_are_respected(wandb_env):
    assert python(MODE, env=wandb_env).stdout == "offline\n"
    login = "import wandb; wandb.sdk.lib.wbauth.write_netrc_auth(host=wandb.Settings().base_url, api_key='0' * 40)"
    assert python(f"{login}; {MODE}", env=wandb_env).stdout == "online\n"
    subprocess.run([sys.executable, "-m", "wandb", "offline"], env=wandb_env, check=True, capture_output=True)
    assert python(MODE, env=wandb_env).stdout == "offline\n"


class Refusing(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        self.send_error(401)

    def log_message(self, *arguments):
        pass


@pytest.mark.parametrize("service", ["absent", "refusing"])
def test_a_wandb_that_cannot_be_used_costs_one_line_and_leaves_nothing_behind(service, wandb_env, quick):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        port = free_port() if service == "absent" else server.server_port
        result = python(
            "import os, sys, lilan; before = sys.exit, sys.excepthook\n"
            f"lilan.fit('robertson', {[*quick, 'logger=wandb', 'logger.report=false', 'run_dir=run']})\n"
            "assert (sys.exit, sys.excepthook) == before and 'WANDB_SERVICE' not in os.environ\nsys.exit(False)",
            env=wandb_env | {"WANDB_API_KEY": "0" * 40, "WANDB_BASE_URL": f"http://127.0.0.1:{port}"},
        )
        server.shutdown()
    assert result.stderr.count("logged offline") == 1
    assert "Traceback" not in result.stderr
    assert list(Path("run/wandb").glob("offline-run-*"))


def srun(rank, port):
    own = {"SLURM_PROCID": rank, "SLURM_LOCALID": rank, "SLURM_NODEID": 0, "MASTER_PORT": port}
    shared = {"SLURM_NTASKS": 2, "SLURM_STEP_NUM_TASKS": 2, "SLURM_JOB_ID": 7, "SLURM_JOB_NAME": "interactive"}
    where = {"SLURM_NODELIST": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    return os.environ | {key: str(value) for key, value in (own | shared | where).items()}


def test_srun_inside_salloc_trains_one_run(quick):
    port = free_port()
    ranks = [start("train", *CHAIN, *quick, "trainer=ddp", "run_dir=run", env=srun(rank, port)) for rank in (0, 1)]
    assert ["Test relative error" in finish(rank) for rank in ranks] == [True, False]
    assert metrics("run")["steps"] == 30


def test_a_rank_that_never_comes_is_named_and_ctrl_c_ends_the_wait(quick, refused, monkeypatch):
    port, command = free_port(), ["train", *CHAIN, *quick, "trainer=ddp"]
    hearing = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job inherits it ignored
    first = start(*command, "run_dir=run", env=srun(0, port), preexec_fn=hearing)
    wait_for(lambda: cluster._is_listening("127.0.0.1", port), first)
    first.send_signal(signal.SIGINT)
    assert "interrupted" in finish(first, 130)
    monkeypatch.setattr(os, "environ", srun(0, free_port()))
    assert "rank 1 did not reach" in refused(*command, "run_dir=other", "trainer.start_seconds=0.2")


def test_a_rank_of_our_own_that_dies_at_start_up_ends_the_run(quick, refused, monkeypatch):
    monkeypatch.setattr(sys, "executable", "false")
    assert "rank 1 ended with status 1" in refused("train", *CHAIN, *quick, "trainer=ddp")


@pytest.mark.parametrize(("fault", "calls"), [(None, ["barrier", "destroy"]), (KeyError, ["abort"])])
def test_nccl_is_ended_by_all_ranks_together_or_else_aborted(fault, calls, monkeypatch):
    made, distributed = [], torch.distributed
    monkeypatch.setattr(cluster, "_meet", lambda *arguments: None)
    monkeypatch.setattr(cluster, "connected", lambda *arguments: {})
    monkeypatch.setattr(cluster, "_agreed", lambda store, trainer_config, own: own)
    monkeypatch.setattr(distributed, "init_process_group", lambda *arguments, **options: None)
    monkeypatch.setattr(distributed, "barrier", lambda: made.append("barrier"))
    monkeypatch.setattr(distributed, "destroy_process_group", lambda: made.append("destroy"))
    monkeypatch.setattr(distributed.distributed_c10d, "_abort_process_group", lambda: made.append("abort"))
    try:
        with cluster.process_group(compose_settings(["trainer=ddp"]).trainer, Placement((0, 1)), lambda: None):
            if fault:
                raise fault
    except KeyError:
        pass
    assert made == calls


SABOTAGE = """
import os, signal, time, lightning
class Sabotage(lightning.Callback):
    def __init__(self, seed): self.seed = seed
    def on_train_batch_end(self, trainer, *arguments):
        if trainer.global_step == 5 and self.seed == 0:
            open("lost", "w").close()
            os.kill(os.getpid(), signal.SIGKILL)
        if trainer.global_step == 5:
            os.kill(os.getpid(), signal.SIGTERM)
            while not os.path.exists("lost"): time.sleep(0.1)
            time.sleep(8)
"""


def test_a_lost_submitit_job_fails_no_other_and_sigterm_is_left_to_submitit(quick):
    Path("sabotage.py").write_text(SABOTAGE)
    callback = ["+callbacks.one._target_=sabotage.Sabotage", "+callbacks.one.seed=${seed}"]
    command = ["train", "-m", *CHAIN, *quick, *callback, "seed=0,1", "hydra/launcher=submitit_local", "run_dir=sweep"]
    finish(start(*command, env=os.environ | {"OMP_NUM_THREADS": "2"}))
    assert {row["seed"]: row["status"][:4] for row in table("sweep/ranking.csv")} == {"0": "fail", "1": "done"}


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a torch that cannot use CUDA")
def test_a_gpu_that_torch_cannot_use_is_passed_over(monkeypatch, refused, quick):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with placed(compose_settings([]).trainer, is_small=False) as placement:
        assert (placement.accelerator, "cannot use GPU 0" in placement.note) == ("cpu", True)
    assert "trainer.accelerator=cpu" in refused("train", *quick, "trainer.accelerator=cuda")


def test_any_failure_to_compile_falls_back(cli, quick, monkeypatch):
    def without_headers(*tensors):
        raise RuntimeError("Python.h: No such file or directory\nand many more lines")

    monkeypatch.setattr(torch, "compile", lambda *arguments, **options: without_headers)
    assert "trainer.compile failed (Python.h" in cli("train", *CHAIN, *quick, "trainer.compile=true", "run_dir=run")
    assert metrics("run")["steps"] == 30


def test_without_flock_a_dead_jobs_lock_is_taken_over_and_a_live_one_is_named(monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "no flock")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    monkeypatch.setattr(locks, "BEAT_SECONDS", 0.02)
    monkeypatch.setattr(locks, "DEAD_SECONDS", 1.0)
    Path("a.held").write_text("process 1 on another-node\n0")
    with locks.locked(Path("a"), timeout=0):
        time.sleep(0.1)
        with pytest.raises(locks.Busy, match=rf"process {os.getpid()} on .* holds a\.held"), locks.locked(Path("a"), 0):
            pass
    assert not Path("a.held").exists()

"""The processes of a run on several devices. Run as a module, this is one of the ranks after the first.

Lightning's own launcher repeats the command line in each rank, which under a sweep starts a second sweep.
"""

import json
import os
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch

from data_gen.dataset import DataSet
from data_gen.errors import InputError, Stopped
from data_gen.processes import exit_with
from lilan.jobs.settings import Settings
from lilan.training.settings import Hardware
from lilan.training.trainer import Training


def started_outside(hardware: Hardware) -> bool:
    """Whether torchrun or srun has started a process for every device."""
    ranks = hardware.devices * hardware.num_nodes
    tasks = os.environ.get("WORLD_SIZE" if "LOCAL_RANK" in os.environ else "SLURM_STEP_NUM_TASKS", "1")
    if int(tasks) > 1 and int(tasks) != ranks and ("LOCAL_RANK" in os.environ or ranks > 1):
        raise InputError(
            f"{tasks} processes were started for {ranks} devices. Set trainer.devices and trainer.num_nodes."
        )
    return ranks > 1 and int(tasks) == ranks


def global_rank(hardware: Hardware) -> int:
    if started_outside(hardware):
        return int(os.environ["RANK" if "LOCAL_RANK" in os.environ else "SLURM_PROCID"])
    if hardware.num_nodes == 1:
        return 0
    if not all(name in os.environ for name in ("NODE_RANK", "MASTER_ADDR", "MASTER_PORT")):
        raise InputError("trainer.num_nodes needs srun or torchrun, or NODE_RANK, MASTER_ADDR and MASTER_PORT set.")
    return int(os.environ["NODE_RANK"]) * hardware.devices


@contextmanager
def other_ranks(settings: Settings, data: Path, checkpoint: Path) -> Iterator[None]:
    """Start this node's other ranks, unless a launcher has, and end them with the block."""
    hardware, before = settings.trainer, dict(os.environ)
    children: list[subprocess.Popen[bytes]] = []
    try:
        if hardware.devices * hardware.num_nodes > 1 and not started_outside(hardware):
            os.environ.update(LOCAL_RANK="0", **(_loopback() if hardware.num_nodes == 1 else {}))
            command = [
                sys.executable,
                "-m",
                __name__,
                settings.model_dump_json(),
                *map(str, (data, checkpoint, os.getpid())),
            ]
            for rank in range(1, hardware.devices):
                children.append(subprocess.Popen(command, env=os.environ | {"LOCAL_RANK": str(rank)}))
        yield
    finally:
        for child in children:
            child.kill()
            child.wait()
        if hardware.devices * hardware.num_nodes > 1 and torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
        for name in ("LOCAL_RANK", "NODE_RANK", "MASTER_ADDR", "MASTER_PORT", "GLOO_SOCKET_IFNAME"):
            os.environ.pop(name, None)
        os.environ.update(before)


def follow(settings: Settings, data: Path, checkpoint: Path) -> None:
    """Train as a rank that writes nothing."""
    Training(DataSet(data), settings.recipe, settings.trainer, checkpoint, settings.resume).run(lambda progress: None)


def _loopback() -> dict[str, str]:
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = {"NODE_RANK": "0", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    return address | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {})


if __name__ == "__main__":
    exit_with(int(sys.argv[4]))
    with suppress(InputError, Stopped, KeyboardInterrupt):  # the first rank meets these too, and reports them
        follow(Settings(**json.loads(sys.argv[1])), Path(sys.argv[2]), Path(sys.argv[3]))

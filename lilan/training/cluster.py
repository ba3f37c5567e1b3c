"""Who started a run's ranks, and how they meet and part."""

import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Literal

import torch.distributed as distributed
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment

from data_gen.base.errors import InputError, listing
from lilan.training.settings import Hardware

Environment = LightningEnvironment | SLURMEnvironment | TorchElasticEnvironment
COLLECTIVE_TIMEOUT = timedelta(hours=2)  # the others wait while the first rank solves new examples


class _Srun(SLURMEnvironment):
    """Lightning's own stands back in a job that is named bash or interactive, and refuses `srun --ntasks`."""

    @staticmethod
    def _validate_srun_variables() -> None:
        pass

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass

    def world_size(self) -> int:
        return int(os.environ["SLURM_STEP_NUM_TASKS"])


def outside_launcher(hardware: Hardware) -> Literal["torchrun", "srun"] | None:
    """What has started a process for every device, if anything has."""
    by_torchrun = "LOCAL_RANK" in os.environ
    tasks = int(os.environ.get("WORLD_SIZE" if by_torchrun else "SLURM_STEP_NUM_TASKS", "1"))
    if tasks > 1 and tasks != hardware.ranks and (by_torchrun or hardware.ranks > 1):
        raise InputError(
            f"{tasks} processes were started for {hardware.ranks} devices. Set trainer.devices and trainer.num_nodes."
        )
    if hardware.ranks == 1 or tasks != hardware.ranks:
        return None
    return "torchrun" if by_torchrun else "srun"


def global_rank(hardware: Hardware) -> int:
    if launcher := outside_launcher(hardware):
        return int(os.environ["RANK" if launcher == "torchrun" else "SLURM_PROCID"])
    if hardware.num_nodes > 1 and not all(name in os.environ for name in ("NODE_RANK", "MASTER_ADDR", "MASTER_PORT")):
        raise InputError("trainer.num_nodes needs srun or torchrun, or NODE_RANK, MASTER_ADDR and MASTER_PORT set.")
    if hardware.ranks == 1:
        return 0
    node = int(os.environ["NODE_RANK"]) if hardware.num_nodes > 1 else 0
    return node * hardware.devices + int(os.environ.get("LOCAL_RANK", 0))


def environment(hardware: Hardware) -> Environment:
    launcher = outside_launcher(hardware)
    if launcher == "srun":
        return _Srun(auto_requeue=False)
    return TorchElasticEnvironment() if launcher == "torchrun" else LightningEnvironment()


@contextmanager
def process_group(hardware: Hardware, device: str, check: Callable[[], None]) -> Iterator[None]:
    """All ranks end it together, as NCCL requires. After a fault, when some may be gone, it is aborted."""
    if hardware.ranks == 1:
        yield
        return
    backend = "nccl" if device == "cuda" else "gloo"
    rank = global_rank(hardware)
    # torchrun has a store of its own, and ends every rank when one dies.
    store = None if TorchElasticEnvironment.detect() else _meet(hardware, rank, check)
    distributed.init_process_group(
        backend, store=store, rank=rank, world_size=hardware.ranks, timeout=COLLECTIVE_TIMEOUT
    )
    try:
        yield
    except BaseException:
        with suppress(Exception):
            if backend == "nccl":
                distributed.distributed_c10d._abort_process_group()
            else:
                distributed.destroy_process_group()
        raise
    distributed.barrier()
    distributed.destroy_process_group()


def _meet(hardware: Hardware, rank: int, check: Callable[[], None]) -> distributed.Store:
    """Wait for all ranks here, since torch's own wait takes 30 minutes and cannot be interrupted."""
    cluster, deadline = environment(hardware), time.monotonic() + hardware.start_seconds
    address, port = cluster.main_address, cluster.main_port

    def wait_for(absent: Callable[[], list[int]]) -> None:
        while ranks := absent():
            check()
            if time.monotonic() > deadline:
                raise InputError(
                    f"rank {listing(ranks)} did not reach {address}:{port} in {hardware.start_seconds:g} s. "
                    "Look at its output, or raise trainer.start_seconds."
                )
            time.sleep(0.05)

    if rank > 0:
        wait_for(lambda: [] if _is_listening(address, port) else [0])
    try:
        store = distributed.TCPStore(address, port, is_master=rank == 0, wait_for_workers=False)
        store.set(f"arrived {rank}", "yes")
        wait_for(lambda: [other for other in range(hardware.ranks) if not store.check([f"arrived {other}"])])
    except distributed.DistError:
        raise InputError(
            f"the ranks cannot meet at {address}:{port}. Check rank 0, or set another MASTER_PORT."
        ) from None
    return store


def _is_listening(address: str, port: int) -> bool:
    with suppress(OSError), socket.create_connection((address, port), timeout=1):
        return True
    return False

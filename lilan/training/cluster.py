"""Find out what launched a run's ranks, and form and end their process group."""

import itertools
import json
import os
import re
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from datetime import timedelta
from functools import partial
from typing import Literal

import torch.distributed as distributed
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment

from data_gen.base.errors import InputError, listing
from data_gen.base.processes import available_cores
from lilan.training.devices import Placement, without_gpu
from lilan.training.settings import TrainerConfig
from lilan.training.watch import RankWatch, connected

Environment = LightningEnvironment | SLURMEnvironment | TorchElasticEnvironment
COLLECTIVE_TIMEOUT = timedelta(hours=2)  # It is long, since the ranks wait while the first solves new examples.
# Under srun, the ranks meet at a port in Lightning's range. The stride between two steps of a job is a prime that
# is large enough to pass the jobs that were submitted just after it, whose numbers give the neighbouring ports.
SRUN_PORTS, STEP_PORT_STRIDE = range(15_000, 25_000), 1009
_groups = itertools.count()


class RanksFailed(InputError):
    """A failure of one rank, which every surviving rank raises."""


class _Srun(SLURMEnvironment):
    """The environment of one job step, which may use only a part of its job's nodes and tasks.

    Lightning's own class describes the whole job. It also stands back in a job that is named bash or interactive,
    and refuses `srun --ntasks`.
    """

    @property
    def main_address(self) -> str:
        nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", "127.0.0.1")
        return os.environ.get("MASTER_ADDR") or self.resolve_root_node_address(nodes)

    @property
    def main_port(self) -> int:
        """The port of this job step. Two steps of one job may run at once on one node, so each has its own."""
        job, step = (int(os.environ.get(name, 0)) for name in ("SLURM_JOB_ID", "SLURM_STEP_ID"))
        return int(os.environ.get("MASTER_PORT") or SRUN_PORTS[(job + STEP_PORT_STRIDE * step) % len(SRUN_PORTS)])

    @staticmethod
    def _validate_srun_variables() -> None:
        pass

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass

    def world_size(self) -> int:
        return int(os.environ["SLURM_STEP_NUM_TASKS"])


def outside_launcher(config: TrainerConfig) -> Literal["torchrun", "srun"] | None:
    """Return the launcher that has started a process for every device, or None if lilan must start them."""
    by_torchrun = "LOCAL_RANK" in os.environ
    tasks = int(os.environ.get("WORLD_SIZE" if by_torchrun else "SLURM_STEP_NUM_TASKS", "1"))
    if tasks > 1 and tasks != config.ranks and (by_torchrun or config.ranks > 1):
        raise InputError(
            f"{tasks} processes were started for {config.ranks} devices. Set trainer.devices and trainer.num_nodes."
        )
    if config.ranks == 1 or tasks != config.ranks:
        return None
    if by_torchrun:
        return "torchrun"
    layout = os.environ.get("SLURM_STEP_TASKS_PER_NODE", "1")  # For example, "3(x2),2" stands for 3, 3 and 2 tasks.
    most = max(int(count) for count in re.findall(r"(?:^|,)(\d+)", layout))
    if most > config.per_node:
        raise InputError(
            f"srun put {most} tasks on one node, but trainer.devices gives each node {config.per_node}. "
            f"Pass --ntasks-per-node={config.per_node} to srun, or change trainer.devices and trainer.num_nodes."
        )
    return "srun"


def cores_per_rank(config: TrainerConfig) -> int:
    """Return how many cores one rank may use. A node's ranks share its cores, unless srun gave each its own."""
    if outside_launcher(config) == "srun" and "SLURM_CPUS_PER_TASK" in os.environ:
        return min(available_cores(), int(os.environ["SLURM_CPUS_PER_TASK"]))
    return max(1, available_cores() // config.per_node)


def global_rank(config: TrainerConfig) -> int:
    if launcher := outside_launcher(config):
        return int(os.environ["RANK" if launcher == "torchrun" else "SLURM_PROCID"])
    if config.num_nodes > 1 and not all(name in os.environ for name in ("NODE_RANK", "MASTER_ADDR", "MASTER_PORT")):
        raise InputError("trainer.num_nodes needs srun or torchrun, or NODE_RANK, MASTER_ADDR and MASTER_PORT set.")
    if config.ranks == 1:
        return 0
    node = int(os.environ["NODE_RANK"]) if config.num_nodes > 1 else 0
    return node * config.per_node + int(os.environ.get("LOCAL_RANK", 0))


def environment(config: TrainerConfig) -> Environment:
    launcher = outside_launcher(config)
    if launcher == "srun":
        return _Srun(auto_requeue=False)
    return TorchElasticEnvironment() if launcher == "torchrun" else LightningEnvironment()


@contextmanager
def process_group(config: TrainerConfig, own: Placement, check: Callable[[], None]) -> Iterator[Placement]:
    """Form the group, and yield the placement on which all ranks agree. They end it together, as NCCL requires."""
    if config.ranks == 1:
        yield own
        return
    rank, store = global_rank(config), _store(config, check)
    # torchrun ends every rank when one dies.
    connections = {}
    if not TorchElasticEnvironment.detect():
        connections = connected(store, environment(config).main_address, rank, config.ranks, config.start_seconds)
    abort = partial(_abort, own)
    with closing(RankWatch(connections, abort, prints_fault=not is_our_child(config))) as watch:
        try:
            placement = _agreed(store, config, own)
            backend = "nccl" if placement.gpus else "gloo"
            distributed.init_process_group(
                backend, store=store, rank=rank, world_size=config.ranks, timeout=COLLECTIVE_TIMEOUT
            )
            yield placement
            distributed.barrier()
        except BaseException as error:
            is_lost_connection = isinstance(error, RuntimeError)  # Torch has no narrower exception for it.
            if is_lost_connection:
                time.sleep(0.3)  # This lets the RankWatch notice it too.
            fault = watch.fault
            abort()
            if is_lost_connection and fault:
                raise RanksFailed(fault) from None
            raise
    distributed.destroy_process_group()


def _abort(own: Placement) -> None:
    with suppress(Exception):
        if own.gpus and not own.fault:
            distributed.distributed_c10d._abort_process_group()
        else:
            distributed.destroy_process_group()


def is_our_child(config: TrainerConfig) -> bool:
    """Return whether this rank was started by its node's first rank, which reports errors for it."""
    return not outside_launcher(config) and os.environ.get("LOCAL_RANK", "0") != "0"


def _agreed(store: distributed.Store, config: TrainerConfig, own: Placement) -> Placement:
    """Agree that all ranks take their GPUs, or all take the CPU if no GPU works. Any mixture stops them."""
    rank, ranks = global_rank(config), range(config.ranks)
    store.set(f"placement {rank}", json.dumps([bool(own.gpus), own.fault]))
    views = [json.loads(store.get(f"placement {other}")) for other in ranks]
    store.set(f"has read {rank}", "yes")
    if rank == 0:  # The store ends with the first rank.
        store.wait([f"has read {other}" for other in ranks])
    unable = {other: fault or "it has no GPU" for other, (has_gpu, fault) in enumerate(views) if fault or not has_gpu}
    if not unable or not any(has_gpu for has_gpu, _ in views):
        return own
    other, fault = next(iter(unable.items()))
    if len(unable) == len(ranks) and not config.insists_on_gpu:
        return without_gpu(config, fault)
    raise RanksFailed(
        f"rank {other} cannot train on CUDA: {fault}. Name others in trainer.devices, or set trainer.accelerator=cpu."
    )


def _store(config: TrainerConfig, check: Callable[[], None]) -> distributed.Store:
    """Return the ranks' key-value store. torchrun's own outlives a job and a restart, so its keys get a prefix."""
    if not TorchElasticEnvironment.detect():
        return _meet(config, global_rank(config), check)
    store, _, _ = next(distributed.rendezvous("env://", timeout=COLLECTIVE_TIMEOUT))
    return distributed.PrefixStore(f"lilan {os.environ.get('TORCHELASTIC_RESTART_COUNT')} {next(_groups)}", store)


def _meet(config: TrainerConfig, rank: int, check: Callable[[], None]) -> distributed.Store:
    """Wait for all ranks here, since torch's own wait takes 30 minutes and cannot be interrupted."""
    cluster, deadline = environment(config), time.monotonic() + config.start_seconds
    address, port = cluster.main_address, cluster.main_port

    def wait_for(absent: Callable[[], list[int]]) -> None:
        while ranks := absent():
            check()
            if time.monotonic() > deadline:
                raise InputError(
                    f"rank {listing(ranks)} did not reach {address}:{port} in {config.start_seconds:g} s. "
                    "Look at its output, or raise trainer.start_seconds."
                )
            time.sleep(0.05)

    if rank > 0:
        wait_for(lambda: [] if _is_listening(address, port) else [0])
    try:
        store = distributed.TCPStore(address, port, is_master=rank == 0, wait_for_workers=False)
        store.set(f"arrived {rank}", "yes")
        wait_for(lambda: [other for other in range(config.ranks) if not store.check([f"arrived {other}"])])
    except distributed.DistError:
        raise InputError(
            f"the ranks cannot meet at {address}:{port}. Check rank 0, or set another MASTER_PORT."
        ) from None
    return store


def _is_listening(address: str, port: int) -> bool:
    with suppress(OSError), socket.create_connection((address, port), timeout=1):
        return True
    return False

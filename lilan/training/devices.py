"""Choose the devices that a run trains on."""

import itertools
import logging
import os
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import torch

from data_gen.base.arrays import divide_up
from data_gen.base.errors import InputError, first_line, listing
from data_gen.base.locks import Busy, locked
from lilan.training.settings import TrainerConfig

LOCKS = "LILAN_GPU_LOCKS"  # This variable names the folder in which a sweep's parallel jobs claim their GPUs.
SMALL = "This network is small, and its fused step runs on the CPU. trainer.accelerator=cuda takes the GPU instead."


@dataclass(frozen=True)
class Placement:
    """The GPUs of this node's ranks, or none for the CPU."""

    gpus: tuple[int, ...] = ()
    note: str | None = None  # It says why an available GPU is not used.
    fault: str | None = None  # It says why this rank cannot use its GPU.

    @property
    def accelerator(self) -> str:
        return "cuda" if self.gpus else "cpu"


def wanted_gpus(config: TrainerConfig) -> tuple[int, ...]:
    """Return the GPUs that the settings ask for, without trying them. Apple's MPS lacks the scaling's float64."""
    named, found = config.named_devices, config.gpu_count
    if config.accelerator == "cpu" or (found == 0 and not config.insists_on_gpu):
        if named:
            raise InputError(f"trainer.devices={list(named)} names GPUs, but the accelerator is cpu. Give a count.")
        return ()
    tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))
    tasks_per_node = divide_up(tasks, int(os.environ.get("SLURM_STEP_NUM_NODES", config.num_nodes)))
    if config.ranks > 1 and 0 < found < tasks_per_node:
        raise InputError(
            f"srun started {tasks_per_node} tasks on a node, and each must see that many GPUs, but this one sees "
            f"{found}. Ask for --gpus-per-node={tasks_per_node}, and leave out --gpus-per-task and --gpu-bind."
        )
    gpus = named or tuple(range(config.per_node))
    if max(gpus) >= found:
        raise InputError(
            f"trainer.devices={config.devices} on CUDA, but there are {found} such devices, counted from 0. "
            "Lower it, or set trainer.accelerator=cpu."
        )
    return gpus


@contextmanager
def placed(config: TrainerConfig, is_small: bool) -> Iterator[Placement]:
    """Yield this rank's own placement. Several ranks compare theirs when they meet, and only then raise a fault."""
    gpus = wanted_gpus(config)
    if not gpus:
        yield Placement()
    elif config.ranks > 1:
        local_rank = int(os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_LOCALID") or 0)
        yield Placement(gpus, fault=_fault(gpus[local_rank % len(gpus)]))
    elif is_small and not config.insists_on_gpu:
        yield Placement(note=SMALL)
    else:
        with claimed(config) as gpus:
            fault = _fault(gpus[0])
            yield without_gpu(config, fault) if fault else Placement(gpus)


def without_gpu(config: TrainerConfig, fault: str) -> Placement:
    if config.insists_on_gpu:
        raise InputError(f"{fault}. Free it, install a torch that can, or set trainer.accelerator=cpu.")
    return Placement(note=f"{fault}, so training runs on the CPU.")


def check_early(config: TrainerConfig) -> None:
    """Refuse devices that cannot work, before any time is spent on data.

    The GPU itself is tried only if no other rank or job has a say in which one this job gets.
    """
    if config.ranks > 1 and sys.platform == "win32":
        raise InputError(
            f"training on {config.ranks} devices at once does not work on Windows. Set trainer.devices=1, or use WSL."
        )
    gpus = wanted_gpus(config)
    is_known = config.insists_on_gpu and config.ranks == 1 and LOCKS not in os.environ
    if is_known and (fault := _fault(gpus[0])):
        without_gpu(config, fault)


@contextmanager
def claimed(config: TrainerConfig) -> Iterator[tuple[int, ...]]:
    """Yield the job's GPUs. In a sweep, wait for the first ones that no other job holds, and lock them."""
    wanted = wanted_gpus(config)
    if LOCKS not in os.environ or not wanted:
        yield wanted
        return
    candidates, unusable = config.named_devices or range(config.gpu_count), set[int]()
    for attempt in itertools.count():
        usable = [gpu for gpu in candidates if gpu not in unusable]
        if len(usable) < len(wanted):  # The caller then meets their fault.
            yield wanted
            return
        with ExitStack() as stack:
            held = _held(usable, len(wanted), stack)
            unusable |= {gpu for gpu in held if len(wanted) == 1 and _fault(gpu)}
            if len(held) == len(wanted) and not unusable.intersection(held):
                yield held
                return
        if attempt == 0 and len(held) < len(wanted):
            logging.getLogger("lilan").info("Waiting for another job to free GPU %s", listing(usable))
        # The delays differ, so that two jobs do not keep taking one each of the two GPUs that they both need.
        time.sleep(0.2 + os.getpid() % 10 / 50)


def _held(gpus: Sequence[int], most: int, stack: ExitStack) -> tuple[int, ...]:
    held: list[int] = []
    for gpu in gpus:
        if len(held) < most:
            with suppress(Busy):
                stack.enter_context(locked(Path(os.environ[LOCKS], f".gpu-{gpu}.lock"), timeout=0))
                held.append(gpu)
    return tuple(held)


def _fault(gpu: int) -> str | None:
    """Try a GPU, since torch also counts one that is full, has too old a driver, or lacks compiled kernels."""
    try:
        with warnings.catch_warnings(action="ignore"):
            torch.ones(2, device=f"cuda:{gpu}").exp().sum().item()
    except Exception as error:
        return f"this torch cannot use GPU {gpu} ({first_line(error)[:160]})"
    return None

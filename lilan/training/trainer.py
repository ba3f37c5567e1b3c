"""Setting up a model, its data and Lightning's Trainer, and running them."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy

from data_gen.dataset import DataSet
from data_gen.errors import InputError
from data_gen.processes import available_cores, keep_freed_memory
from lilan.nets.architecture import Architecture
from lilan.nets.model import torch_threads
from lilan.training.batches import Batches, Piece
from lilan.training.checkpoint import Progress, load_checkpoint
from lilan.training.growth import Explore, Growth
from lilan.training.lesson import Lesson
from lilan.training.settings import Hardware, Recipe
from lilan.training.steps.lesson import StepLesson
from lilan.training.supervisor import Supervisor
from lilan.training.trajectories.lesson import TrajectoryLesson

MAX_SAVED_BYTES = 1_000_000_000  # a batch that would hold more for its backward pass is accumulated in pieces
BYTES_PER_THREAD = 32_000_000  # on smaller steps a second thread gains nothing


def lesson_for(dataset: DataSet, recipe: Recipe) -> Lesson:
    return StepLesson(dataset, recipe) if dataset.header.step else TrajectoryLesson(dataset, recipe)


class Training:
    """A run on one data set, which with `resume` goes on from `checkpoint` if that file exists."""

    data: Any  # the task's `Batches`

    def __init__(
        self, dataset: DataSet, recipe: Recipe, hardware: Hardware, checkpoint: Path, resume: bool = True
    ) -> None:
        self.hardware, self.checkpoint = hardware, checkpoint
        lesson = lesson_for(dataset, recipe)
        self.total_steps = recipe.hparams.total_steps(lesson.count)
        with torch.random.fork_rng(devices=[]), torch_threads(max(1, available_cores() // hardware.devices)):
            if resume and checkpoint.exists():
                self.progress = self._resumed(lesson.digest)
            else:
                architecture, scaling = lesson.design()
                self.progress = Progress(architecture.model_dump(), scaling.model_dump(), lesson.digest)
            torch.manual_seed(recipe.seed)
            architecture, dtype = Architecture(**self.progress.architecture), getattr(torch, hardware.precision)
            self.module, self.data = lesson.build(architecture, self.progress.scaling, dtype)
        self.model = self.module.model
        if self.progress.state_dict:
            self.model.network.load_state_dict(self.progress.state_dict)
        self.growth = Growth(checkpoint.parent, recipe.hparams.rounds, self.total_steps, self.data)
        self.data.interval = max(1, self.total_steps // recipe.hparams.validations)
        self._size_steps()
        if hardware.fused and not hardware.compile:
            self.module.fuse()

    def run(self, on_validation: Callable[[Progress], None], explore: Explore | None = None) -> None:
        """The first rank gives `explore` if the recipe has rounds."""
        progress, hardware, data = self.progress, self.hardware, self.data
        if progress.global_step == self.total_steps:
            return
        ranks = hardware.devices * hardware.num_nodes
        data.first_step = self.module.first_step = progress.global_step
        data.total_steps = self.module.total_steps = self.total_steps
        saving = (self.checkpoint, hardware.checkpoint_seconds)
        supervisor = Supervisor(
            self.module, data, progress, self.total_steps, *saving, on_validation, self.growth, explore
        )
        with _own_process_state(), torch_threads(self.threads):
            self.growth.restore(progress.global_step, tidy=explore is not None)
            trainer = Trainer(
                accelerator=accelerator(hardware),
                devices=hardware.devices,
                num_nodes=hardware.num_nodes,
                strategy=DDPStrategy(broadcast_buffers=False) if ranks > 1 else "auto",
                plugins=[_cluster(ranks)],
                max_steps=self.total_steps - progress.global_step,
                accumulate_grad_batches=data.pieces,
                callbacks=[supervisor, *[_Compile(data)] * hardware.compile],
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                num_sanity_val_steps=0,
                inference_mode=False,
                use_distributed_sampler=False,
                reload_dataloaders_every_n_epochs=1,
            )
            trainer.fit(self.module, datamodule=data)

    def _size_steps(self) -> None:
        """Choose how many pieces a step is accumulated from, and how many threads it can use."""
        hardware, data = self.hardware, self.data
        per_rank = data.batch_size // (hardware.devices * hardware.num_nodes)
        if per_rank == 0:
            raise InputError(
                f"a batch of {data.batch_size} is too small for so many devices. Raise hparams.batch_size."
            )
        with torch_threads(1):
            saved = per_rank * self.module.saved_bytes(Piece(data.draw(0, slice(2)))) // min(2, data.batch_size)
        data.pieces = min(per_rank, 1 + saved // MAX_SAVED_BYTES)
        cores = max(1, available_cores() // hardware.devices)
        self.threads = hardware.threads or min(cores, 1 + saved // BYTES_PER_THREAD)

    def _resumed(self, digest: str) -> Progress:
        progress = load_checkpoint(self.checkpoint)
        if progress.data_digest != digest:
            raise InputError(f"the data differs from that of {self.checkpoint}. Restore it, or use overwrite=true.")
        if progress.global_step > self.total_steps:
            raise InputError(
                f"{self.checkpoint} is at step {progress.global_step}, past the {self.total_steps} asked for. "
                "Raise hparams.steps."
            )
        return progress


class _Compile(Callback):
    """Once the module is on its device."""

    def __init__(self, data: Batches) -> None:
        self.data = data

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module.compile_steps(next(self.data.batches(0, trainer.global_rank, trainer.world_size)))


def accelerator(hardware: Hardware) -> str:
    """CUDA where present. Apple's MPS is never chosen: it has no float64, which the scaling needs."""
    found = torch.cuda.device_count()
    if hardware.accelerator == "cpu" or (hardware.accelerator == "auto" and found == 0):
        return "cpu"
    if found < hardware.devices:
        raise InputError(
            f"trainer.devices={hardware.devices} on CUDA, but there are {found} such devices. "
            "Lower it, or set trainer.accelerator=cpu."
        )
    return "cuda"


def _cluster(ranks: int) -> LightningEnvironment | SLURMEnvironment | TorchElasticEnvironment:
    if ranks > 1 and TorchElasticEnvironment.detect():
        return TorchElasticEnvironment()
    if ranks > 1 and "LOCAL_RANK" not in os.environ and SLURMEnvironment.detect():
        return SLURMEnvironment(auto_requeue=False)
    return LightningEnvironment()


@contextmanager
def _own_process_state() -> Iterator[None]:
    """Quiet Lightning's banners, keep TF32 off, and give the caller its signal handlers back afterwards."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    keep_freed_memory()
    precision = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")  # TF32 is coarser than a surrogate's error
    in_main = threading.current_thread() is threading.main_thread()
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if in_main}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        torch.set_float32_matmul_precision(precision)
        for number, handler in handlers.items():
            signal.signal(number, handler)

"""Setting up a model, its data and Lightning's Trainer, and running them."""

import hashlib
import logging
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy

from data_gen.dataset import DataSet
from data_gen.errors import InputError
from data_gen.processes import available_cores, keep_freed_memory
from lilan.nets.architecture import Architecture
from lilan.nets.model import Model, torch_threads
from lilan.scaling.spec import Scaling
from lilan.training.checkpoint import Progress, load_checkpoint
from lilan.training.data_module import TrajectoryData
from lilan.training.design import design, fit_initial_state, symmetry_uses
from lilan.training.losses import Batch, Loss
from lilan.training.module import SurrogateModule
from lilan.training.selection import Selection
from lilan.training.settings import Hardware, Recipe
from lilan.training.supervisor import Supervisor

MAX_SAVED_BYTES = 1_000_000_000  # a batch that would hold more for its backward pass is accumulated in pieces
BYTES_PER_THREAD = 8_000_000  # on smaller steps a second thread gains nothing


class Training:
    """A run on one data set, which with `resume` goes on from `checkpoint` if that file exists."""

    def __init__(
        self, dataset: DataSet, recipe: Recipe, hardware: Hardware, checkpoint: Path, resume: bool = True
    ) -> None:
        self.hardware, self.checkpoint = hardware, checkpoint
        hparams = recipe.hparams
        selection = Selection(dataset, hparams)
        uses = symmetry_uses(recipe.symmetry, dataset.header.grid, recipe.baseline)
        sample = selection.sample
        digest = hashlib.sha256(np.nan_to_num(sample.states).tobytes() + str(dataset.shapes).encode()).hexdigest()
        self.total_steps = hparams.total_steps(len(selection.rows["train"]))

        if resume and checkpoint.exists():
            self.progress = self._resumed(digest)
        else:
            architecture, scaling = design(selection, recipe)
            self.progress = Progress(architecture.model_dump(), scaling.model_dump(), digest)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(recipe.seed)
            architecture, scaling = Architecture(**self.progress.architecture), Scaling(**self.progress.scaling)
            self.model = model = Model(architecture, scaling, getattr(torch, hardware.precision))

        reduced = (torch.from_numpy(sample.states[sample.present]) / model.states.unit).to(model.dtype)
        loss = Loss(model.states, hparams, reduced, is_field=dataset.header.grid is not None)
        self.data = TrajectoryData(selection, model, loss, uses, recipe.seed)
        self.module = SurrogateModule(model, loss, hparams, self.data.by_patch)
        if self.progress.state_dict:
            model.network.load_state_dict(self.progress.state_dict)
        else:
            train = self.data.train.batch(slice(None))
            fit_initial_state(model, train.inputs, train.times[:, :2], train.states[:, :2])
        self._size_steps()

    def run(self, on_validation: Callable[[Progress], None]) -> None:
        progress, hardware, data = self.progress, self.hardware, self.data
        if progress.global_step == self.total_steps:
            return
        ranks = hardware.devices * hardware.num_nodes
        if hardware.compile:
            self.module.compile_steps()
        supervisor = Supervisor(
            self.module, data, progress, self.total_steps, self.checkpoint, hardware.checkpoint_seconds, on_validation
        )
        with _own_process_state(), torch_threads(self.threads):
            trainer = Trainer(
                accelerator=accelerator(hardware),
                devices=hardware.devices,
                num_nodes=hardware.num_nodes,
                strategy=DDPStrategy(broadcast_buffers=False) if ranks > 1 else "auto",
                plugins=[_cluster(ranks)],
                max_steps=self.total_steps - progress.global_step,
                accumulate_grad_batches=data.pieces,
                callbacks=[supervisor],
                barebones=True,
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
            saved = per_rank * self.module.saved_bytes(Batch(*data.draw(0, slice(2)))) // min(2, data.batch_size)
        data.first_step, data.pieces = self.progress.global_step, min(per_rank, 1 + saved // MAX_SAVED_BYTES)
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

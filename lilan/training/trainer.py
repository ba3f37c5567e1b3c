"""Build a network, its batches and Lightning's Trainer, and run them."""

import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import LambdaCallback, Timer
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from data_gen.base.errors import InputError, first_line
from data_gen.base.processes import keep_freed_memory
from lilan.nets.architecture import CUSTOM, Architecture
from lilan.nets.driven_model import DrivenModel
from lilan.nets.model import torch_threads
from lilan.training.added_examples import AddedExamples, Explore
from lilan.training.checkpoint import Progress, load_checkpoint
from lilan.training.checkpoint_callback import CheckpointCallback
from lilan.training.cluster import cores_per_rank, environment, process_group
from lilan.training.datamodule import BatchModule
from lilan.training.devices import SMALL, Placement, placed
from lilan.training.lightning_options import LightningOptions
from lilan.training.module import LearningModule
from lilan.training.precision import full_float32_precision
from lilan.training.settings import TrainerConfig
from lilan.training.training_setup import TrainingSetup

MAX_SAVED_BYTES = 1_000_000_000  # A batch whose backward pass would hold more bytes is split into micro-batches.
# A step gets one thread for each of these, since on smaller steps a thread gains nothing.
BYTES_PER_THREAD = 32_000_000
# A network counts as fused if fused C holds this fraction of its parameters, and so most of its work.
FUSED_FRACTION = 0.9
# From about this many weights on, a step was quicker on an H100 than in fused C. That does not hold under signals,
# where the recurrence launches kernels at every time. docs/clusters.md has the timings.
MIN_GPU_WEIGHTS = 30_000


class Training:
    """The training of one network under Lightning. With `resume`, it goes on from `checkpoint` if that exists."""

    data: Any  # It is the task's own subclass of `Batches`.

    def __init__(self, setup: TrainingSetup, trainer_config: TrainerConfig, checkpoint: Path, resume: bool) -> None:
        self.dataset, self.trainer_config, self.checkpoint = setup.dataset, trainer_config, checkpoint
        self.out_of_time, config = False, setup.config
        self.total_steps = config.hparams.total_steps(setup.count)
        with torch.random.fork_rng(devices=[]), torch_threads(cores_per_rank(trainer_config)):
            if resume and checkpoint.exists():
                self.progress = self._resumed(setup.digest)
            else:
                architecture, scaling = setup.design()
                self.progress = Progress(architecture.model_dump(), scaling.model_dump(), setup.digest)
            torch.manual_seed(config.seed)
            architecture, dtype = Architecture(**self.progress.architecture), getattr(torch, trainer_config.precision)
            architecture = architecture.with_network(config.baseline.own_network)
            self.objective, self.data = setup.build(architecture, self.progress.scaling, dtype)
        self.model, self.module = self.objective.model, LearningModule(self.objective, config.hparams)
        if self.progress.state_dict:
            self.model.network.load_state_dict(self.progress.state_dict)
        self.added = AddedExamples(checkpoint.parent, config.hparams.rounds, self.total_steps, self.data)
        self.data.interval = max(1, self.total_steps // config.hparams.validations)
        self._size_steps()
        if trainer_config.fused and not trainer_config.compile:
            self.objective.fuse()

    def run(
        self,
        on_validation: Callable[[Progress], None],
        explore: Explore | None = None,
        lightning_options: LightningOptions | None = None,
        check_ranks: Callable[[], None] = lambda: None,
    ) -> None:
        """Train to the last step. Only the first rank gives `explore`, and `check_ranks` raises if a rank has died."""
        progress, trainer_config, data, module = self.progress, self.trainer_config, self.data, self.module
        if progress.global_step == self.total_steps:
            return
        for part in (data, module):
            part.first_step, part.total_steps = progress.global_step, self.total_steps
        seconds = trainer_config.checkpoint_seconds
        ours: list[Callback] = [
            CheckpointCallback(module, self.added, progress, self.checkpoint, seconds, on_validation, explore)
        ]
        if trainer_config.compile:  # The module is on its device only once training starts.
            ours.append(LambdaCallback(on_train_start=lambda *_: module.compile_steps(data)))
        with _own_process_state(), torch_threads(self.threads):
            self.added.restore(progress.global_step, tidy=explore is not None)
            folder = self.checkpoint.parent.parent / "lightning"
            arguments = (lightning_options or LightningOptions()).arguments(folder, ours)
            try:
                with (
                    placed(trainer_config, self.is_small) as own,
                    process_group(trainer_config, own, check_ranks) as placement,
                ):
                    if placement.note and explore is not None:
                        level = logging.INFO if placement.note == SMALL else logging.WARNING
                        logging.getLogger("lilan").log(level, placement.note)
                    trainer = self._trainer(placement, arguments)
                    trainer.fit(module, datamodule=BatchModule(data, self.dataset))
            except MisconfigurationException as error:
                raise InputError(f"Lightning refuses this run: {first_line(error)}") from None
        timers = [one for one in trainer.callbacks if isinstance(one, Timer)]  # type: ignore[attr-defined]
        has_run_out = any((timer.time_remaining() or 1) < 0 for timer in timers)
        self.out_of_time = has_run_out and progress.global_step < self.total_steps

    @property
    def is_small(self) -> bool:
        """True if a step is so small, and so much of it fused C, that a GPU would spend it on launching kernels."""
        network = self.model.network
        fused = {id(one) for part in network.modules() if getattr(part, "shortcut", None) for one in part.parameters()}
        count = sum(one.numel() for one in network.parameters())
        is_fused = sum(one.numel() for one in network.parameters() if id(one) in fused) > FUSED_FRACTION * count
        has_few_weights = count < MIN_GPU_WEIGHTS or isinstance(self.model, DrivenModel)
        is_single = self.trainer_config.precision == "float32"
        return is_fused and is_single and has_few_weights and self.saved_bytes < BYTES_PER_THREAD

    def _trainer(self, placement: Placement, arguments: dict[str, Any]) -> Trainer:
        trainer_config, gpus = self.trainer_config, list(placement.gpus)
        are_the_first = gpus == list(range(len(gpus)))
        is_ours = self.model.architecture.method != CUSTOM  # A user's network may leave parameters unused.
        strategy = DDPStrategy(broadcast_buffers=not is_ours, find_unused_parameters=not is_ours)
        try:
            return Trainer(
                accelerator=placement.accelerator,
                devices=trainer_config.per_node if are_the_first else gpus,
                num_nodes=trainer_config.num_nodes,
                strategy=strategy if trainer_config.ranks > 1 else "auto",
                plugins=[environment(trainer_config)],
                max_steps=self.total_steps - self.progress.global_step,
                accumulate_grad_batches=self.data.accumulation,
                num_sanity_val_steps=0,
                inference_mode=False,
                use_distributed_sampler=False,
                reload_dataloaders_every_n_epochs=1,
                **arguments,
            )
        except (MisconfigurationException, TypeError, ValueError) as error:
            raise InputError(f"Lightning refuses the trainer's options: {first_line(error)}") from None

    def _size_steps(self) -> None:
        """Choose how many micro-batches a step is accumulated from, and how many threads it can use."""
        trainer_config, data = self.trainer_config, self.data
        per_rank = data.batch_size // trainer_config.ranks
        if per_rank == 0:
            raise InputError(
                f"a batch of {data.batch_size} is too small for so many devices. Raise hparams.batch_size."
            )
        with torch_threads(1):
            saved = per_rank * self.objective.saved_bytes(*data.draw(0, slice(2))) // min(2, data.batch_size)
        data.accumulation = min(per_rank, 1 + saved // MAX_SAVED_BYTES)
        self.saved_bytes = saved
        self.threads = trainer_config.threads or min(cores_per_rank(trainer_config), 1 + saved // BYTES_PER_THREAD)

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


@contextmanager
def _own_process_state() -> Iterator[None]:
    """Quiet Lightning's banners, keep TF32 off, and give the caller its signal handlers back afterwards."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    keep_freed_memory()
    deterministic = torch.are_deterministic_algorithms_enabled()
    in_main = threading.current_thread() is threading.main_thread()
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if in_main}
    try:
        with warnings.catch_warnings(), full_float32_precision():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        torch._C._set_deterministic_algorithms(deterministic)
        for number, handler in handlers.items():
            signal.signal(number, handler)

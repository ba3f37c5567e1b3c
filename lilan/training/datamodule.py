"""The LightningDataModule of every task."""

import itertools
from collections.abc import Callable, Iterator

import torch
from lightning.pytorch import LightningDataModule

from data_gen.sets.dataset import DataSet
from lilan.training.batches import Batches, MicroBatch
from lilan.training.staging import Staging


class Epoch:
    """A data loader for the steps between two validations."""

    def __init__(self, batches: Callable[[], Iterator[MicroBatch]], length: int) -> None:
        self.batches, self.length = batches, length

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[MicroBatch]:
        yield from itertools.islice(self.batches(), self.length)


class BatchModule(LightningDataModule):
    """The LightningDataModule around a source of batches. Each evaluation is one item that holds a whole split."""

    def __init__(self, source: Batches, dataset: DataSet) -> None:
        super().__init__()
        self.source, self.dataset = source, dataset
        self._staging: Staging | None = None

    def train_dataloader(self) -> Epoch:
        """Return the micro-batches up to the next validation, on the trainer's device."""
        trainer = self.trainer
        assert trainer is not None
        step, steps = self.source.first_step + trainer.global_step, self.source.interval
        if self.source.total_steps:
            steps = min(steps - step % steps, self.source.total_steps - step)

        device = trainer.strategy.root_device

        def batches() -> Iterator[MicroBatch]:
            # A user's own Trainer may accumulate several of these steps into one of its own.
            done = trainer.global_step * trainer.accumulate_grad_batches // self.source.accumulation
            where = (self.source.first_step + done, trainer.global_rank, trainer.world_size)
            if device.type == "cpu":
                return self.source.batches(*where)
            if self._staging is None or self._staging.device != device:
                self._staging = Staging(self.source, device)
            return self._staging.batches(*where, steps * self.source.accumulation)

        return Epoch(batches, steps * self.source.accumulation)

    def val_dataloader(self) -> Epoch:
        return Epoch(lambda: iter([MicroBatch((), split=self.source.val)]), 1)

    def test_dataloader(self) -> Epoch:
        with torch.inference_mode(False):
            split = self.source.held_out(self.dataset)
        return Epoch(lambda: iter([MicroBatch((), split=split)]), 1)

    def transfer_batch_to_device(self, batch: MicroBatch, device: torch.device, dataloader_idx: int) -> MicroBatch:
        return batch  # `Staging` has already put it there.

"""The LightningDataModule of every task."""

import itertools
from collections.abc import Callable, Iterator

import torch
from lightning.pytorch import LightningDataModule

from data_gen.sets.dataset import DataSet
from lilan.training.batches import Batches, Piece
from lilan.training.staging import Staging


class Epoch:
    """The steps between two validations."""

    def __init__(self, pieces: Callable[[], Iterator[Piece]], length: int) -> None:
        self.pieces, self.length = pieces, length

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Piece]:
        yield from itertools.islice(self.pieces(), self.length)


class BatchModule(LightningDataModule):
    def __init__(self, source: Batches, dataset: DataSet) -> None:
        super().__init__()
        self.source, self.dataset = source, dataset
        self._staging: Staging | None = None

    def train_dataloader(self) -> Epoch:
        trainer = self.trainer
        assert trainer is not None
        step, steps = self.source.first_step + trainer.global_step, self.source.interval
        if self.source.total_steps:
            steps = min(steps - step % steps, self.source.total_steps - step)

        device = trainer.strategy.root_device

        def pieces() -> Iterator[Piece]:
            # A user's own Trainer may accumulate several of these steps into one of its own.
            done = trainer.global_step * trainer.accumulate_grad_batches // self.source.pieces
            where = (self.source.first_step + done, trainer.global_rank, trainer.world_size)
            if device.type == "cpu":
                return self.source.batches(*where)
            if self._staging is None or self._staging.device != device:
                self._staging = Staging(self.source, device)
            return self._staging.batches(*where, steps * self.source.pieces)

        return Epoch(pieces, steps * self.source.pieces)

    def val_dataloader(self) -> Epoch:
        return Epoch(lambda: iter([Piece((), split=self.source.val)]), 1)

    def test_dataloader(self) -> Epoch:
        with torch.inference_mode(False):
            split = self.source.held_out(self.dataset)
        return Epoch(lambda: iter([Piece((), split=split)]), 1)

    def transfer_batch_to_device(self, batch: Piece, device: torch.device, dataloader_idx: int) -> Piece:
        return batch  # `Staging` has put it there

"""Batches for a GPU. Many steps' worth go over in one copy that does not block, so a step waits for nothing."""

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from lilan.training.batches import Batches, Piece

MOST_PIECES, CHUNK_BYTES = 100, 64_000_000  # that are staged at once
RESIDENT_BYTES = 2_000_000_000  # up to which the data itself stays on the device, and only indices are sent
ALIGNMENT = 256


class Staging:
    def __init__(self, source: Batches, device: torch.device) -> None:
        self.source, self.device = source, device
        self.additions, self.resident = -1, list[tuple[Tensor, int]]()

    def batches(self, first_step: int, rank: int, ranks: int, count: int) -> Iterator[Piece]:
        """`count` of the pieces that the source gives. Those staged before it got new examples are drawn again."""
        source, done = self.source, 0
        size = sum(tensor.nbytes for tensor in next(source.batches(first_step, rank, ranks)).tensors)
        while done < count:
            self._keep_data()
            draw = source.indices if self.resident else source.draw
            steps, skipped = divmod(done, source.pieces)
            wanted = min(count - done, MOST_PIECES, max(1, CHUNK_BYTES // size))
            chunk = itertools.islice(source.batches(first_step + steps, rank, ranks, draw), skipped, skipped + wanted)
            for piece in self._staged(list(chunk)):
                if self.additions != source.additions:
                    break
                done += 1
                yield piece

    def _keep_data(self) -> None:
        if self.additions == self.source.additions:
            return
        self.additions, self.resident, tables = self.source.additions, [], self.source.tables()
        if sum(table.nbytes for table, _ in tables) <= RESIDENT_BYTES:
            self.resident = [(torch.from_numpy(table).to(self.device), index) for table, index in tables]

    def _staged(self, pieces: list[Piece]) -> list[Piece]:
        columns = list(zip(*(piece.tensors for piece in pieces), strict=True))
        joined = self._sent([torch.cat(column) for column in columns])
        lengths = [[len(tensor) for tensor in column] for column in columns]
        if self.resident:
            lengths = [lengths[index] for _, index in self.resident]
            joined = [table[joined[index]] for table, index in self.resident]
        parts = [tensor.split(own) for tensor, own in zip(joined, lengths, strict=True)]
        return [Piece(tuple(tensors), piece.share) for piece, *tensors in zip(pieces, *parts, strict=True)]

    def _sent(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        edges = [0, *itertools.accumulate(tensor.nbytes + -tensor.nbytes % ALIGNMENT for tensor in tensors)]

        def views(block: Tensor) -> list[Tensor]:
            pairs = zip(edges, tensors, strict=False)
            return [block[first : first + one.nbytes].view(one.dtype).view(one.shape) for first, one in pairs]

        block = torch.empty(edges[-1], dtype=torch.uint8, pin_memory=self.device.type == "cuda")
        for view, tensor in zip(views(block), tensors, strict=True):
            view.copy_(tensor)
        return views(block.to(self.device, non_blocking=True))

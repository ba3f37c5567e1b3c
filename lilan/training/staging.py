"""Send many steps' batches to a GPU in one copy that does not block, so that a step waits for nothing."""

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from lilan.training.batches import Batches, MicroBatch

MAX_STAGED, CHUNK_BYTES = 100, 64_000_000  # One copy has at most so many micro-batches and bytes.
RESIDENT_BYTES = 2_000_000_000  # Data of up to this many bytes stays on the device, and leaves room for training.
ALIGNMENT = 256  # Each tensor starts at a multiple of this many bytes, as CUDA's own allocations do.


class Staging:
    """A prefetcher of micro-batches. If the data fits on the device, it stays there and only indices are sent."""

    def __init__(self, source: Batches, device: torch.device) -> None:
        self.source, self.device = source, device
        self.additions, self.resident = -1, list[tuple[Tensor, int]]()

    def batches(self, first_step: int, rank: int, ranks: int, count: int) -> Iterator[MicroBatch]:
        """Yield `count` of the source's micro-batches. Those staged before it got new examples are drawn again."""
        source, done = self.source, 0
        size = sum(tensor.nbytes for tensor in next(source.batches(first_step, rank, ranks)).tensors)
        while done < count:
            self._keep_data()
            draw = source.indices if self.resident else source.draw
            steps, skipped = divmod(done, source.accumulation)
            wanted = min(count - done, MAX_STAGED, max(1, CHUNK_BYTES // size))
            chunk = itertools.islice(source.batches(first_step + steps, rank, ranks, draw), skipped, skipped + wanted)
            for batch in self._staged(list(chunk)):
                if self.additions != source.additions:
                    break
                done += 1
                yield batch

    def _keep_data(self) -> None:
        if self.additions == self.source.additions:
            return
        self.additions, self.resident, tables = self.source.additions, [], self.source.tables()
        if sum(table.nbytes for table, _ in tables) <= RESIDENT_BYTES:
            self.resident = [(torch.from_numpy(table).to(self.device), index) for table, index in tables]

    def _staged(self, batches: list[MicroBatch]) -> list[MicroBatch]:
        columns = list(zip(*(batch.tensors for batch in batches), strict=True))
        joined = self._sent([torch.cat(column) for column in columns])
        lengths = [[len(tensor) for tensor in column] for column in columns]
        if self.resident:
            lengths = [lengths[index] for _, index in self.resident]
            joined = [table[joined[index]] for table, index in self.resident]
        parts = [tensor.split(own) for tensor, own in zip(joined, lengths, strict=True)]
        return [MicroBatch(tuple(tensors), batch.weight) for batch, *tensors in zip(batches, *parts, strict=True)]

    def _sent(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        edges = [0, *itertools.accumulate(tensor.nbytes + -tensor.nbytes % ALIGNMENT for tensor in tensors)]

        def views(block: Tensor) -> list[Tensor]:
            pairs = zip(edges, tensors, strict=False)
            return [block[first : first + one.nbytes].view(one.dtype).view(one.shape) for first, one in pairs]

        block = torch.empty(edges[-1], dtype=torch.uint8, pin_memory=self.device.type == "cuda")
        for view, tensor in zip(views(block), tensors, strict=True):
            view.copy_(tensor)
        return views(block.to(self.device, non_blocking=True))

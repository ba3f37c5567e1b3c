"""Memory for large results. The system clears each new page, which takes as long as the kernel takes to fill it."""

import math
import mmap
import weakref
from collections import deque
from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike

LARGE_BYTES = 32 * 2**20  # below this, malloc uses freed memory again by itself
_spare: deque[mmap.mmap] = deque(maxlen=1)


def empty(shape: tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    """As `numpy.empty`, but a large array takes the memory of the last one that was dropped, if it has that size."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < LARGE_BYTES or not hasattr(mmap, "MADV_HUGEPAGE"):
        return np.empty(shape, dtype)
    try:
        block = _spare_block(size) or _new_block(size)
    except (OSError, OverflowError):
        return np.empty(shape, dtype)  # which says how much it cannot get
    flat = np.frombuffer(block, dtype)  # every view keeps this alive
    weakref.finalize(flat, _keep, block).atexit = False
    return flat.reshape(shape)


def _spare_block(size: int) -> mmap.mmap | None:
    try:
        block = _spare.pop()
    except IndexError:
        return None
    return block if len(block) == size else None


def _new_block(size: int) -> mmap.mmap:
    block = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    with suppress(OSError):
        block.madvise(mmap.MADV_HUGEPAGE)
    return block


def _keep(block: mmap.mmap) -> None:
    """The system may take its pages back whenever it needs them."""
    with suppress(OSError, AttributeError):
        block.madvise(mmap.MADV_FREE)
        _spare.append(block)

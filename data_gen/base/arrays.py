"""Small helpers for arrays and counts."""

import numpy as np


def first_true(mask: np.ndarray) -> int | None:
    """Return the index of the first True in a flat mask, or None if there is none."""
    return int(mask.argmax()) if mask.any() else None


def first_true_cell(mask: np.ndarray) -> tuple[int, int] | None:
    """Return the row and column of the first True in a two-dimensional mask, or None if there is none."""
    if not mask.any():
        return None
    return divmod(int(mask.argmax()), mask.shape[1])


def divide_up(count: int, size: int) -> int:
    """Return `count / size` rounded up, which is the number of groups of `size` that hold `count` items."""
    return (count + size - 1) // size


def numbered_in_order(rows: np.ndarray) -> np.ndarray:
    """Give equal rows the same number, counted from 0 in the order of their first appearance."""
    _, first, inverse = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse.ravel()]

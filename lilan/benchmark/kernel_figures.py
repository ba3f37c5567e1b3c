"""Measurements of how well the native kernel uses the machine."""

import ctypes
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.utils.flop_counter import FlopCounterMode

from data_gen.base.processes import available_cores
from lilan.benchmark.timing import medians
from lilan.native.basis_model import is_basis_model, multiply_adds
from lilan.native.trajectories.kernel import Kernel
from lilan.surrogate.surrogate import Surrogate, metadata_of

MATRIX_SIZE = 1024  # A product of square matrices of this size is large enough to reach a core's peak rate.
BATCHES = (1_000, 10_000, 100_000, 1_000_000)  # End states are timed at these batch sizes, to show the caches' effect.
MAX_VALUES = 250_000_000  # The inputs or the states of a batch have at most this many values, which take 2 GB.


def kernel_figures(surrogate: Surrogate, kernel: Kernel, inputs: np.ndarray) -> dict[str, Any]:
    """Measure the kernel's rate, its scaling and its overhead. NumPy and torch must be limited to one thread."""
    times, end = surrogate.times, surrogate.times[-1:]
    predict = partial(surrogate.predict, out_of_range="ignore", threads=1)

    def batch(count: int) -> np.ndarray:
        return np.resize(inputs, (count, inputs.shape[1]))

    matrix = np.ones((MATRIX_SIZE, MATRIX_SIZE), np.float32)
    tensor = torch.from_numpy(matrix)
    # The results are written into used memory, so that the system's clearing of new pages is not counted.
    refills = [partial(predict, inputs, times, out=predict(inputs, times, dtype=dtype)) for dtype in ("f8", "f4")]
    double, single, *products = medians([*refills, lambda: matrix @ matrix, lambda: tensor @ tensor], 9)
    figures: dict[str, Any] = {
        "out_seconds": double,
        "out_float32_seconds": single,
        "kernel_gflops": _flops(surrogate, inputs[:1]) * len(inputs) / double / 1e9,
        "matmul_gflops": 2 * MATRIX_SIZE**3 / min(products) / 1e9,
    }

    if available_cores() > 1:
        count = min(int(len(inputs) * 0.2 / double), MAX_VALUES // (len(times) * len(surrogate.state_names)))
        large = batch(max(count, 32))
        one, two = medians([partial(predict, large, times, threads=threads) for threads in (1, 2)], 7)
        figures["two_threads"] = one / two

    row, state = inputs[:1].copy(), np.empty(len(surrogate.state_names))
    x, t, out = (array.ctypes.data_as(ctypes.c_void_p) for array in (row, end, state))
    calls = [lambda: surrogate.predict(row, end, out_of_range="ignore"), lambda: kernel.shared_times(x, 1, t, 1, out)]
    figures["python_call_seconds"], figures["ctypes_call_seconds"] = medians(calls, 9)

    counts = [count for count in BATCHES if count * max(inputs.shape[1], len(state)) <= MAX_VALUES]
    seconds = medians([partial(predict, batch(count), end) for count in counts], 3)
    figures["end_state_seconds_by_batch"] = {count: total / count for count, total in zip(counts, seconds, strict=True)}
    return figures


def _flops(surrogate: Surrogate, row: np.ndarray) -> int:
    """Count the floating-point operations in the kernel's matrix products for one whole trajectory."""
    metadata, times = metadata_of(surrogate), surrogate.times
    if is_basis_model(metadata.architecture):  # Its PyTorch module multiplies by the splines' zeros too.
        for_row, for_time = multiply_adds(metadata)
        return 2 * (for_row + len(times) * for_time)
    with FlopCounterMode(display=False) as counter:
        surrogate.module(
            torch.tensor(row), torch.tensor(times[: len(metadata.knots.times) if metadata.knots else None])
        )
    return counter.get_total_flops()

"""Measure the figures in docs/derivatives.md: the speed of a step's Jacobians, and their distance from autograd's.

python scripts/jacobian_figures.py RUN [RUN ...]    # any runs with signals
"""

import sys
import time
from collections.abc import Callable

import numpy as np

import lilan
from lilan.scaling.fields import example_inputs
from lilan.surrogate.surrogate import metadata_of

SHIFT = 1e-3  # The differences move the latent by this much. Only their time is used.


def least_time(call: Callable[[], object], repeats: int) -> float:
    """Return the least processor time of a call, in seconds, over seven trials."""
    times = []
    for _ in range(7):
        start = time.process_time()
        for _ in range(repeats):
            call()
        times.append((time.process_time() - start) / repeats)
    return min(times)


def figures(surrogate: lilan.Surrogate, count: int) -> str:
    """Time the Jacobians of this many cells, and forward differences with all shifted cells in one batch."""
    metadata, rng = metadata_of(surrogate), np.random.default_rng(0)
    dt, n = float(np.median(np.diff(metadata.times))), metadata.architecture.latent
    inputs = example_inputs(metadata.scaling).repeat(count, axis=0)
    cells, shifted, by_torch = (
        surrogate.start(inputs, backend=backend, out_of_range="ignore") for backend in ("native", "native", "torch")
    )
    for _ in range(5):
        values = [rng.uniform(scale.low, scale.high, count) for scale in metadata.scaling.signals]
        cells.advance(dt, signals := dict(zip(surrogate.signal_names, values, strict=True)))
    latent, copies = cells.latent, n + len(signals) + 1
    shifts = SHIFT * np.eye(copies, latent.shape[1], k=-1) * (np.arange(latent.shape[1]) < n)
    repeated = {name: values.repeat(copies) for name, values in signals.items()}

    def differences() -> list[np.ndarray]:
        shifted.latent = (latent[:, None] + shifts).reshape(count * copies, -1)
        ends = shifted.advance(dt, repeated, threads=1), shifted.latent[:, :n]
        return [(end[:, 1:] - end[:, :1]) / SHIFT for end in (one.reshape(count, copies, -1) for one in ends)]

    repeats, out = max(1, 300 // count), np.empty((count * copies, len(surrogate.state_names)))
    exact, whole = (
        least_time(call, repeats) for call in (lambda: cells.jacobians(dt, signals, threads=1), differences)
    )
    steps = least_time(lambda: shifted.advance(dt, repeated, out=out, threads=1), repeats)
    by_torch.latent = latent
    pairs = zip(cells.jacobians(dt, signals), by_torch.jacobians(dt, signals), strict=True)
    error = max((np.abs(one - other).max(axis=(1, 2)) / np.abs(other).max(axis=(1, 2))).max() for one, other in pairs)
    return (
        f"{count} cells: {1e6 * exact / count:.1f} us a cell; differences take {whole / exact:.1f} times as long, and "
        f"their steps alone {steps / exact:.1f} times; {error:.0e} from autograd"
    )


if __name__ == "__main__":
    for run in sys.argv[1:]:
        print(run, *(figures(lilan.load(run), count) for count in (1, 256)), sep="\n  ")

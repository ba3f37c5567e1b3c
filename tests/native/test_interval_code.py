"""The C of the intervals, called from Python and exported, against their formula in NumPy."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from exported import SANITIZED, STRICT, UNITS, run
from helpers import box
from toy_signals import exchange, histories

import lilan
from lilan.native.intervals import IntervalKernel
from lilan.scaling.intervals import LEVELS, STATE_KNOTS, Band, IntervalModel
from lilan.scaling.spec import InputScale

SCALES = [
    InputScale(log=True, centre=-20, gain=0.5, low=1e-10, high=1e-8),
    InputScale(log=False, centre=1, gain=0, low=0, high=2, options=3, one_hot=True),
    InputScale(log=False, centre=300, gain=0.1, low=290, high=310),
]
# Each driver reads its numbers from the standard input, and writes the status, the states and the limits.
TRAJECTORIES = """
#include <stdio.h>
#include <stdlib.h>
#include "surrogate.h"
int main(void) {
    double head[4];
    if (fread(head, 8, 4, stdin) != 4) return 1;
    size_t n = (size_t)head[0], t = (size_t)head[1], rows = head[2] ? n : 1, size = n * t * LILAN_N_STATES;
    double *x = malloc(8 * n * LILAN_N_INPUTS), *times = malloc(8 * rows * t), *y[3];
    for (int i = 0; i < 3; i++) y[i] = calloc(size, 8);
    if (!fread(x, 8 * LILAN_N_INPUTS, n, stdin) || !fread(times, 8 * t, rows, stdin)) return 1;
    double status = (head[2] ? lilan_interval_each : lilan_interval)(x, n, times, t, head[3], y[0], y[1], y[2]);
    fwrite(&status, 8, 1, stdout);
    for (int i = 0; i < 3; i++) fwrite(y[i], 8, size, stdout), free(y[i]);
    free(x), free(times);
    return 0;
}
"""
CELLS = """
program cells
  use, intrinsic :: iso_c_binding
  use lilan_surrogate
  implicit none
  integer(c_size_t), parameter :: n = 5
  real(c_double) :: inputs(lilan_n_inputs, n), latents(lilan_n_latents, n), dt(n), u(1, n)
  real(c_double), dimension(lilan_n_states, n) :: states, low, high
  integer :: step, status
  read *, inputs
  status = lilan_start(inputs, n, latents)
  do step = 1, 24
    read *, dt, u
    status = lilan_advance_interval(latents, n, dt, n, u, 0.9_c_double, states, low, high)
    print '(es24.16)', states, low, high
  end do
end program
"""


def random_band(rng, size, n_times):
    return Band(
        size=size,
        quantiles=np.sort(rng.random(len(LEVELS))).tolist(),
        time_factors=rng.random(n_times).tolist(),
        bulges=rng.random(n_times - 1).tolist(),
        linear=rng.normal(size=6).tolist(),
        quadratic=rng.normal(size=6).tolist(),
        centre=rng.normal(),
        unit=10 ** rng.uniform(-3, 0),
        state_knots=(rng.uniform(1, 3, STATE_KNOTS).cumsum() - 6).tolist(),
        state_terms=rng.uniform(-5, 0, STATE_KNOTS).tolist(),
        nonnegative=bool(rng.integers(2)),
        half_width=1,
        coverage=1,
    )


@pytest.mark.parametrize("sizes", [[1], [1, 1, 1], [1] * 21, [1, 35, 2, 16, 1], [1500]])
@pytest.mark.parametrize("n_knots", [1, 2, 9])
def test_the_kernel_agrees_with_the_formula_for_any_layout(sizes, n_knots):
    rng = np.random.default_rng(len(sizes))
    knots, bands = np.sort(rng.random(n_knots)).tolist(), [random_band(rng, size, n_knots) for size in sizes]
    model = IntervalModel(runs=50, inputs=SCALES, start=7, times=knots, bands=bands)
    kernel = IntervalKernel(model)
    for count, time_shape in ((1, (1,)), (7, (2,)), (21, (60,)), (6, (6, 11)), (37, (37, 1))):
        inputs = np.column_stack(
            [10 ** rng.uniform(-10, -8, count), rng.integers(3, size=count), 300 + rng.random(count)]
        )
        times, states = rng.uniform(6.9, 8.1, time_shape), rng.normal(size=(count, time_shape[-1], sum(sizes)))
        states[0, -1] = np.nan
        low, high = states.copy(), np.empty_like(states)
        kernel.widen(inputs, times, 0.93, low, high, threads=2)
        for found, expected in zip((low, high), model.limits(inputs, times, states, 0.93), strict=True):
            np.testing.assert_allclose(found - states, expected - states, rtol=2e-4, atol=1e-14)


@pytest.mark.parametrize("flags", [UNITS[-1], [*UNITS[1 % len(UNITS)], *SANITIZED[1:]]], ids=["plain", "sanitized"])
def test_exported_c_gives_the_intervals_of_python(flags, robertson_run, cli):
    surrogate = lilan.load(robertson_run)
    cli("export", robertson_run, "-o", ".")
    Path("driver.c").write_text(TRAJECTORIES)
    run("cc", *STRICT, *flags, "driver.c", "surrogate.c", "-lm", "-o", "driver")

    def exported(inputs, times, level):
        head = [len(inputs), times.shape[-1], times.ndim == 2, level]
        output = np.frombuffer(run("./driver", input=np.concatenate([head, inputs.ravel(), times.ravel()]).tobytes()))
        return output[0], output[1:].reshape(3, len(inputs), times.shape[-1], -1)

    inputs, late = box(19), np.append(surrogate.times.repeat(2), 9 * surrogate.times[-1])
    inputs[3] *= 9
    own_times = np.random.default_rng(0).permuted(np.tile(late, (19, 1)), axis=1)
    for rows, times, flagged in ((inputs[:1], late[5:6], 0), (inputs, late, 3), (inputs, own_times, 3)):
        status, (states, *limits) = exported(rows, times, 0.9)
        assert status == flagged
        np.testing.assert_allclose(states, surrogate.predict(rows, times, out_of_range="ignore"), rtol=1e-2)
        np.testing.assert_allclose(limits, surrogate.interval(rows, times, 0.9), rtol=1e-2, atol=1e-3 * states.min())
    status, arrays = exported(inputs, late, 95)
    assert (status, arrays.any()) == (32, False)


@pytest.mark.skipif(not shutil.which("gfortran"), reason="needs gfortran")
def test_fortran_steps_cells_with_the_intervals_of_their_histories(quick, cli):
    surrogate, (inputs, times, u) = lilan.fit(exchange, [*quick, "run_dir=run"]), histories(5)
    u[2, 20:] = 9
    cli("export", "run", "-o", ".")
    Path("cells.f90").write_text(CELLS)
    run("cc", *STRICT, "-c", "surrogate.c")
    run("gfortran", "-std=f2008", "-Wall", "-Werror", "surrogate.f90", "cells.f90", "surrogate.o", "-o", "cells")
    lines = [inputs.ravel(), *np.vstack([np.diff(times), u[:, :-1]]).T]
    printed = run("./cells", input="\n".join(" ".join(map(repr, line.tolist())) for line in lines).encode())
    states, *limits = np.array(printed.split(), float).reshape(24, 3, 5, 2).transpose(1, 2, 0, 3)
    expected = np.array(surrogate.interval(inputs, times, 0.9, signals={"u": u}))[:, :, 1:]
    assert np.isinf(expected[:, 2, -1]).all()
    assert np.isfinite(expected).mean() > 0.5
    np.testing.assert_allclose(limits - states, expected - states, rtol=1e-3, atol=1e-5)

"""A stepper from C and Fortran, and the examples."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, run_example

import lilan

STRICT = ["-std=c99", "-O2", "-Wall", "-Wextra", "-Werror"]
needs_fortran = pytest.mark.skipif(not shutil.which("gfortran"), reason="needs gfortran")
DRIVER = r"""
#include <math.h>
#include <stdio.h>
#include "stepper.h"
int main(void) {
    static double cells[21][LILAN_N_STATES], dt[21];
    unsigned char flags[21];
    for (int i = 0; i < 21; i++) {
        cells[i][0] = 1200 + 10 * i, cells[i][1] = 1e5, cells[i][2] = 0.03, cells[i][5] = 0.22, cells[i][11] = 0.75;
        dt[i] = 2e-6 * i;
    }
    dt[3] = -1, cells[5][4] = NAN, cells[7][1] = 9e5;
    printf("%d %d\n", lilan_step(cells[0], 21, dt, 2), lilan_step_checked(cells[0], 21, dt, 21, INFINITY, NULL, flags));
    for (int i = 0; i < 21; i++) printf("%d %.17g\n", flags[i], cells[i][0]);
    return 0;
}
"""


def run(*command):
    result = subprocess.run([str(word) for word in command], capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize(
    "compiler",
    [pytest.param(["cc"], marks=pytest.mark.slow), ["cc", "-march=native"], ["clang", "-march=native"]],
    ids=" ".join,
)
def test_c_steps_in_place_flags_each_cell_and_allocates_nothing(compiler, hydrogen_run, cli):
    if not shutil.which(compiler[0]):
        pytest.skip(f"needs {compiler[0]}")
    cli("export", hydrogen_run, "-o", ".")
    Path("driver.c").write_text(DRIVER)
    run(*compiler, *STRICT, "-c", "stepper.c")
    assert not re.search(r"alloc| [bBdDC] ", run("nm", "stepper.o"))  # no heap, and no variable outside a call
    run(*compiler, *STRICT, "driver.c", "stepper.o", "-lm", "-o", "driver")
    statuses, *rows = np.loadtxt(run("./driver").splitlines())
    flags, found = np.transpose(rows)
    assert list(statuses) == [2, 7]
    assert {row: flags[row] for row in np.flatnonzero(flags)} == {3: 2, 5: 4, 7: 1}

    cells = np.array([[1200 + 10 * i, 1e5, 0.03, 0, 0, 0.22, 0, 0, 0, 0, 0, 0.75] for i in range(21)])
    cells[7, 1], dt = 9e5, np.where(np.isin(range(21), (3, 5)), 0, 2e-6 * np.arange(21))
    expected = lilan.load(hydrogen_run).step(cells, dt, out_of_range="ignore")[:, 0]
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    assert found[-1] > 2000


@needs_fortran
@pytest.mark.parametrize("fixture", ["hydrogen_run", "chain_stepper_run"])
@pytest.mark.slow
def test_the_exported_examples_build_as_their_first_lines_say(fixture, request, cli):
    folder = request.getfixturevalue(fixture)
    cli("export", folder, "-o", ".", "--prefix", "mine")
    stepper = lilan.load(folder)
    state, inputs = np.split(stepper._metadata.scaling.example, [len(stepper.state_names)])
    expected = stepper.step([state], stepper.dt_range[1], inputs=inputs if len(inputs) else None)[0]
    for name in ("example.c", "example.f90"):
        command = Path(name).read_text().splitlines()[0].strip("/*! ")
        np.testing.assert_allclose(np.array(run("sh", "-c", command).split(), float), expected, rtol=1e-12)


@needs_fortran
@pytest.mark.slow
def test_the_fortran_example_steps_cells_in_an_openmp_loop(hydrogen_run, cli, monkeypatch):
    cli("export", hydrogen_run, "-o", "exported")
    run("cc", "-O2", "-march=native", "-c", "exported/stepper.c", "-o", "kernel.o")
    sources = ["exported/stepper.f90", ROOT / "examples/cells.f90", "kernel.o"]
    run("gfortran", "-O2", "-fopenmp", "-ffpe-trap=invalid,zero,overflow", *sources, "-o", "cells")
    alone = run("./cells")
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    assert run("./cells") == alone
    start, _, end = np.loadtxt(alone.splitlines()).T
    cells = np.array([[T, 101325, 0.0285, 0, 0, 0.2264, 0, 0, 0, 0, 0, 0.7451] for T in start])
    np.testing.assert_allclose(end, lilan.load(hydrogen_run).step(cells, 1e-3)[:, 0], atol=1)


@pytest.mark.slow
def test_the_flame_burns_as_fast_as_with_cantera(hydrogen_run):
    small = ["--cells", "80", "--width", "1.2e-3", "--steps", "250", "--picture", "flame.png"]
    printed = run(sys.executable, ROOT / "examples/flame.py", hydrogen_run, *small)
    theirs, ours = map(float, re.findall(r"flame speed (\S+) m/s", printed))
    assert 1.5 < theirs < 3  # measured speeds are about 2.1 m/s
    assert ours == pytest.approx(theirs, rel=0.01)
    assert Path("flame.png").exists()


@pytest.mark.slow
def test_the_example_learns_a_flame_with_steam_from_its_misses(hydrogen_run, quick):
    printed = run_example("learn_from_misses", hydrogen_run, *quick[2:], "hparams.steps=200", "data.train=6000")
    before, after = map(float, re.findall(r"([\d.]+)% of the cells handed over", printed))
    assert before > 50
    assert after < before / 4

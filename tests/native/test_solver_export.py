"""The solver from C, C++ and Fortran, with every width of vector and under other people's flags."""

import ctypes
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from exported import STRICT, run
from helpers import FIXTURES, TOYS, box

import lilan

FRESH = [1200, 1e5, 0.03, 0, 0, 0.22, 0, 0, 0, 0, 0, 0.75]
FORTRAN = """
program cells
  use, intrinsic :: iso_c_binding, only: c_double, c_size_t
  use mine_solver
  implicit none
  real(c_double) :: states(3, 64), inputs(2, 64)
  integer :: i
  states = 0
  states(1, :) = 1
  inputs = spread([(1 + i / 64d0, i = 1, 64)], 1, 2)
  !$omp parallel do
  do i = 1, 64, 4
    if (mine_solve(states(:, i:i + 3), inputs(:, i:i + 3), 4_c_size_t, [2d0], 1_c_size_t, 1d-4) /= 0) error stop
  end do
  print "(es24.15e3)", states(1, :)
end program
"""


def built(source, *compiler):
    if not shutil.which(compiler[0]):
        pytest.skip(f"needs {compiler[0]}")
    run(*compiler, "-fPIC", "-c", source, "-o", "kernel.o")
    run("cc", "-shared", "kernel.o", "-lm", "-o", "kernel.so")
    return ctypes.CDLL(str(Path("kernel.so").absolute()))


def stepped(function, cells, dt, tolerance):
    cells, dt, flags = np.array(cells, float), np.array(dt, float), np.empty(len(cells), np.uint8)
    pointer, count = ctypes.c_void_p, ctypes.c_size_t
    function.argtypes = [pointer, count, pointer, count, ctypes.c_double, pointer]
    return function(cells.ctypes.data, len(cells), dt.ctypes.data, len(dt), tolerance, flags.ctypes.data), cells, flags


@pytest.mark.parametrize(
    "compiler",
    [
        ["cc", *STRICT, "-DLILAN_LANES=4"],
        ["cc", "-O1", "-march=native", "-DLILAN_LANES=16", "-Wno-psabi"],
        ["c++", "-x", "c++", "-Ofast", "-march=native", "-DLILAN_LANES=8", "-Wall", "-Werror", "-Wno-psabi"],
        ["clang", *STRICT, "-march=native"],
    ],
    ids=["4 lanes", "16 lanes", "8 lanes in C++ with -Ofast", "clang"],
)
def test_c_solves_in_place_flags_each_cell_and_allocates_nothing(compiler, cli):
    cli("export", "--solver", "h2o2.yaml", "-o", ".")
    library = built("solver.c", *compiler)
    assert not re.search(r"alloc| [bBdDC] ", run("nm", "kernel.o").decode())
    cells, dt = np.tile(FRESH, (37, 1)), np.geomspace(1e-6, 0.1, 37)
    dt[3], cells[5, 4], cells[6, 0], dt[7], cells[7] = -1, np.nan, -300, 0, np.nan
    is_good = ~np.isin(np.arange(37), (3, 5, 6, 7))
    expected = lilan.Solver("h2o2.yaml").step(cells, np.where(is_good, dt, 0), rtol=1e-8, atol=1e-20)
    for rtol in (1e-2, 1e-3, 1e-6):
        status, found, flags = stepped(library.lilan_solve, cells, dt, rtol)
        assert (status, {row: flags[row] for row in np.flatnonzero(flags)}) == (22, {3: 2, 5: 20, 6: 20})
        np.testing.assert_allclose(found[:, 0], expected[:, 0], rtol=3 * rtol)
        np.testing.assert_array_equal(found[~is_good], cells[~is_good])
    assert stepped(library.lilan_solve, cells[:2], dt[:3], 1e-3)[0] == 2
    assert stepped(library.lilan_solve, cells[:2], dt[:2], 0.0)[0] == 16


@pytest.mark.skipif(not shutil.which("gfortran"), reason="needs gfortran")
def test_fortran_solves_an_odes_cells_in_an_openmp_loop(cli, monkeypatch):
    cli("export", "--solver", f"{TOYS}:chain", "-o", ".", "--prefix", "mine")
    Path("cells.f90").write_text(FORTRAN)
    run("cc", *STRICT, "-c", "solver.c", "-o", "kernel.o")
    run(
        "gfortran", "-fopenmp", "-ffpe-trap=invalid,zero,overflow", "solver.f90", "cells.f90", "kernel.o", "-o", "cells"
    )
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    np.testing.assert_allclose(np.array(run("./cells").split(), float), np.exp(-2 * (1 + np.arange(1, 65) / 64)), 1e-4)


@pytest.mark.slow
def test_a_stepper_hands_over_within_one_call_under_fast_math_in_cpp(hydrogen_run, cli):
    cli("export", hydrogen_run, "-o", ".")
    library, stepper = built("stepper.c", "c++", "-x", "c++", "-Ofast", "-march=native"), lilan.load(hydrogen_run)
    cells = stepper.step(np.tile(FRESH, (21, 1)), np.linspace(1e-5, 1e-4, 21), out_of_range="ignore")
    cells[4, 1] = 9e5
    status, found, flags = stepped(library.lilan_step_within, cells, [2e-6], 0.01)
    np.testing.assert_allclose(found, stepper.step(cells, 2e-6, tolerance=0.01), rtol=1e-4, atol=1e-12)
    assert (status, np.flatnonzero(flags).tolist()) == (0, stepper.handed_over.tolist())
    assert 4 in stepper.handed_over and len(stepper.handed_over) < 21
    np.testing.assert_allclose(found[4], lilan.Solver("h2o2.yaml").step(cells[4:5], 2e-6)[0], rtol=1e-2, atol=1e-8)
    ranges = np.array((ctypes.c_double * 24).in_dll(library, "lilan_state_ranges")).reshape(12, 2)
    assert ranges[1, 0] < 1e5 < ranges[1, 1] < 9e5


def test_a_surrogate_is_right_under_fast_math_in_cpp(cli):
    cli("export", FIXTURES / "v2" / "knots.safetensors", "-o", ".")
    library, surrogate = (
        built("surrogate.c", "c++", "-x", "c++", "-Ofast"),
        lilan.load(FIXTURES / "v2" / "knots.safetensors"),
    )
    inputs = box(40) if len(surrogate.input_names) == 3 else np.random.default_rng(0).uniform(1, 2, (40, 2))
    expected, states = surrogate.predict(inputs, out_of_range="ignore"), np.empty((40, len(surrogate.times), 3))
    arguments = (inputs.ctypes.data, 40, surrogate.times.ctypes.data, len(surrogate.times), states.ctypes.data)
    library.lilan_predict(*map(ctypes.c_void_p, arguments))
    np.testing.assert_allclose(states, expected, rtol=1e-4, atol=1e-7)


@pytest.mark.skipif(not shutil.which("clang"), reason="needs clang")
def test_clang_refuses_fast_math_and_says_why(cli):
    cli("export", "--solver", f"{TOYS}:chain", "-o", ".")
    result = subprocess.run(["clang", "-Ofast", "-fsyntax-only", "solver.c"], capture_output=True, text=True)
    assert result.returncode and "wrong results under -Ofast" in result.stderr


def test_fast_math_in_cc_changes_nothing(monkeypatch):
    problem = lilan.ODEProblem(lambda t, y, p: -np.exp(np.log(y)), [1.0], times=[0, 1])
    monkeypatch.setenv("CC", "cc -Ofast -ffast-math")
    assert lilan.Solver(problem).predict(rtol=1e-10)[0, 1, 0] == pytest.approx(np.exp(-1), rel=1e-9)
    assert np.float32(1e-30) * np.float32(1e-10) > 0  # the process still has its denormal numbers


def test_names_are_exact_data_and_stay_text(cli):
    names = ["CH2(S)", 'a"b\\ */ ??/', "ü"]
    Path("own.py").write_text(
        f"import lilan\nproblem = lilan.ODEProblem(lambda t, y, p: -y, [1, 1, 1], times=[0, 1], state_names={names!a})"
    )
    cli("export", "--solver", "own.py:problem", "-o", ".")
    width = 1 + len(names[1])
    table = (ctypes.c_char * width * 3).in_dll(built("solver.c", "cc", *STRICT), "lilan_state_names")
    assert [row.value.decode() for row in table] == names


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Give one of the two"),
        (["--solver", "allen_cahn"], "is a PDE"),
        (["--solver", "robertson", "--format", "openfoam"], "is for a gas mechanism"),
        (["--solver", "robertson", "--format", "onnx"], "no ONNX form"),
    ],
)
def test_a_bad_export_gets_one_line(arguments, message, refused):
    assert message in refused("export", *arguments, "-o", "out")

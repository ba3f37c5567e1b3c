"""The plug-in inside reactingFoam, through the example."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import run_example

import lilan
from data_gen.chemistry.reactors import Reactor
from data_gen.importers.openfoam import read_cells, time_folders
from data_gen.steps.states import read_states
from data_gen.steps.systems import step_system

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("reactingFoam"), reason="needs OpenFOAM")]
ENVIRONMENT = {
    "WM_PROJECT_DIR": "/usr/share/openfoam",
    "FOAM_SIGFPE": "true",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}
NAMES = ["T", "p", "H2", "H", "O", "O2", "OH", "H2O", "HO2", "H2O2", "AR", "N2"]


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("openfoam")
    return folder, run_example("openfoam/run", "--short", "--against", "seulex", "converged", "-o", folder)


@pytest.fixture
def case(example):
    """Set to go on for a few steps with lilan."""
    shutil.copytree(example[0] / "settled", "case")
    edit("system/run", "endTime 0.003;\nwriteInterval 0.003", "endTime 0.0035;\nwriteInterval 0.0005")
    return Path("case")


def edit(file, old, new):
    text = Path("case", file).read_text()
    assert old in text
    Path("case", file).write_text(text.replace(old, new, 1))


def foam(*command, fails=False):
    result = subprocess.run(
        command, cwd="case", env=ENVIRONMENT | os.environ, capture_output=True, text=True, timeout=200
    )
    assert bool(result.returncode) == fails, result.stdout[-2000:] + result.stderr
    return result.stdout + result.stderr


def last_cells(folder):
    return read_cells(time_folders(Path(folder))[-1], NAMES)


def test_the_flame_is_the_converged_one(example):
    peaks = {
        name: (float(T), float(OH)) for name, T, OH in re.findall(r"(\w+) +chem.*T (\S+) K, peak OH (\S+)", example[1])
    }
    assert "of which 0 went to OpenFOAM's solver" in example[1]
    assert peaks["lilan"][0] == pytest.approx(peaks["converged"][0], abs=1)
    assert peaks["lilan"][1] == pytest.approx(peaks["converged"][1], rel=3e-3)
    assert peaks["lilan"][0] == pytest.approx(peaks["seulex"][0], abs=15)
    # The converged solve is Cantera's, on this flame's own cells.
    problem, cells = lilan.Mechanism("h2o2.yaml", "H2"), last_cells(example[0] / "lilan")[:50]
    truth = Reactor(problem.text, 1e-10, 1e-20).advance(cells, np.full(50, 7e-5))
    np.testing.assert_allclose(lilan.Solver(problem).step(cells, 7e-5, rtol=1e-6, atol=1e-14), truth, 1e-5, 1e-11)


def test_two_processes_give_the_same_flame_and_their_folders_are_states(case):
    edit("system/controlDict", "writeFormat ascii", "writeFormat binary")
    foam("decomposePar", "-latestTime")
    foam("mpirun", "--oversubscribe", "-np", "2", "reactingFoam", "-parallel")
    parts = np.vstack([last_cells(case / f"processor{rank}") for rank in (0, 1)])
    foam("reactingFoam")
    np.testing.assert_allclose(parts, last_cells(case), rtol=1e-3, atol=1e-6)
    assert read_states(case, step_system(lilan.Mechanism("h2o2.yaml", "H2"), None)).shape == (800, 12)


def test_local_time_steps(case):
    (case / "system/localTimeSteps").write_text("ddtSchemes { default localEuler; }\n")
    edit(
        "system/run",
        "endTime 0.0035;\nwriteInterval 0.0005",
        "endTime 20.003; deltaT 1; writeControl timeStep; writeInterval 1; adjustTimeStep no",
    )
    shutil.rmtree(case / "0.003" / "uniform")
    assert "8000 steps of a cell, of which 0 went" in foam("reactingFoam")
    assert 1500 < last_cells(case)[:, 0].max() < 2600


def test_a_cell_that_lilan_cannot_solve_goes_to_openfoam(case, monkeypatch):
    """No cell of this flame defeats the solver, so one that flags every cell takes its place."""
    Path("failing.c").write_text(
        "#include <string.h>\n"
        "int lilan_solve(double *s, size_t n, double *dt, size_t m, double rtol, unsigned char *flags) {\n"
        "    memset(flags, 16, n);\n"
        "    return 16;\n"
        "}\n"
    )
    subprocess.run(["cc", "-shared", "-fPIC", "failing.c", "-o", "failing.so"], check=True)
    monkeypatch.setenv("LD_PRELOAD", str(Path("failing.so").absolute()))
    edit("system/run", "endTime 0.0035;\nwriteInterval 0.0005", "endTime 0.0031;\nwriteInterval 0.0001")
    assert "lilan: 400 cells went to OpenFOAM's solver" in foam("reactingFoam")
    assert 1500 < last_cells(case)[:, 0].max() < 2600


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("reactions", '"H2 + O = H + OH"; A 38.7', '"H2 + O = H + OH"; A 48.7', "reaction r3 has another rate"),
        ("reactions", "r3 { type reversible", "r3 { type irreversible", "reaction r3 has another rate"),
    ],
)
def test_another_mechanism_stops_the_run_with_one_line(file, old, new, message, case):
    edit(f"constant/{file}", old, new)
    assert re.search(rf"\nlilan: .*{message}.*Export the case's own mechanism.*\n", foam("reactingFoam", fails=True))


def test_species_are_matched_by_name(case):
    foam("reactingFoam")
    expected = last_cells(case)
    shutil.rmtree(case / "0.0035")
    edit("constant/reactions", "species (H2 H O O2", "species (O2 O H H2")
    foam("reactingFoam")
    np.testing.assert_allclose(last_cells(case), expected, rtol=1e-4, atol=1e-7)
    for file in ("constant/reactions", "constant/thermo"):
        (case / file).write_text((case / file).read_text().replace("AR", "HE"))
    shutil.rmtree(case / "0.0035")
    (case / "0.003/AR").rename(case / "0.003/HE")
    assert "lilan: the exported species AR is not in the case" in foam("reactingFoam", fails=True)

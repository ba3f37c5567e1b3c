"""A user's own cells, from files and frames."""

import gzip
from pathlib import Path

import cantera as ct
import numpy as np
import pytest

import lilan
from data_gen.steps.states import read_states
from data_gen.steps.systems import step_system
from lilan.steppers.jobs.fit import _stored


@pytest.fixture(scope="module")
def system():
    return step_system(lilan.Mechanism("h2o2.yaml", "H2"), None)


@pytest.fixture
def saved():
    gases = ct.SolutionArray(ct.Solution("h2o2.yaml"), 3)
    gases.TPX = [400, 1200, 1500], [1e5, 1.02e5, 1e5], "H2:2,O2:1,N2:3.76,OH:0.001"
    return gases, np.column_stack([gases.T, gases.P, gases.Y])


@pytest.mark.parametrize(
    ("file", "options"),
    [("a.csv", {}), ("a.csv", {"basis": "mole"}), ("a.yaml", {"name": "flame"}), ("a.h5", {"name": "flame"})],
)
def test_the_files_that_cantera_saves(file, options, saved, system):
    saved[0].save(file, **options)
    np.testing.assert_allclose(read_states(Path(file), system), saved[1], rtol=1e-7)


def test_a_frame_is_matched_by_name(saved, system):
    columns = dict(reversed(list(zip(system.state_names, saved[1].T, strict=True))))
    np.testing.assert_array_equal(read_states(_stored(columns, "data"), system), saved[1])


def test_other_units_are_refused_or_named(saved, system, monkeypatch):
    warnings = []
    monkeypatch.setattr("logging.Logger.warning", lambda self, message, *arguments: warnings.append(message))

    def read(cells):
        np.save("cells.npy", cells)
        return read_states(Path("cells.npy"), system)

    gases, cells = saved
    for wrong in (cells * [1, 1e-5, *[1] * 10], cells - [273.15, *[0] * 11], cells[:, [1, 0, *range(2, 12)]]):
        with pytest.raises(lilan.InputError, match="do not fit the problem"):
            read(wrong)
    read(cells)
    assert not warnings
    read(np.column_stack([cells[:, :2], gases.X]))
    read(cells[:, [0, 1, 5, 3, 4, 2, *range(6, 12)]][:, [*range(5), 11, *range(6, 11), 5]])
    assert ["mole fractions" in warnings[0], "shares of the elements" in warnings[1]] == [True, True]


def test_an_openfoam_case_in_each_of_its_forms(system):
    folder = Path("case/0.5")
    folder.mkdir(parents=True)
    (folder / "T").write_text(
        "FoamFile { format ascii; }\ninternalField nonuniform List<scalar>\n2\n(\n300\n1500\n)\n;"
    )
    (folder / "p.gz").write_bytes(gzip.compress(b"internalField   uniform 1e5;"))
    head = b"FoamFile { format binary; }\ninternalField nonuniform List<scalar> 2("
    (folder / "O2").write_bytes(head + np.array([0.233, 0.233]).tobytes() + b");")
    (folder / "N2").write_text("internalField nonuniform List<scalar> 2{0.767};")
    with pytest.raises(lilan.InputError, match="has no field H2, H, O"):
        read_states(Path("case"), system)
    (folder / "Ydefault").write_text("internalField uniform 0;")
    expected = [[T, 1e5, 0, 0, 0, 0.233, 0, 0, 0, 0, 0, 0.767] for T in (300, 1500)]
    np.testing.assert_array_equal(read_states(Path("case"), system), expected)
    np.testing.assert_array_equal(read_states(folder, system), expected)

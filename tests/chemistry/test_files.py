"""Mechanisms and mixtures as people have them."""

from pathlib import Path

import cantera as ct
import numpy as np
import pytest
from helpers import TOY_GAS, chemkin_thermo

import lilan

SPECIES = [
    ("H2", "H   2", 3.5, -1043),
    ("O2", "O   2", 4, -1192),
    ("H2O", "H   2O   1", 5, -30570),
    ("N2", "N   2", 4, -1192),
]
CHEMKIN = f"""ELEMENTS H O N END
SPECIES H2 O2 H2O N2 END
{chemkin_thermo(SPECIES)}REACTIONS
2H2+O2=>2H2O  1.0E18 0.0 30000
END
"""
TRANSPORT = "".join(f"{name:17}1  100.0  3.0  0.0  0.0  1.0\n" for name in ("H2", "O2", "N2")) + "H2O 2 100 3 0 0 1\n"


def first_cell(file, **options):
    return lilan.Mechanism(file, **{"fuel": "H2"} | options).unburnt(np.array([1000, 1e5, 1]))


@pytest.mark.parametrize(
    "content",
    [
        CHEMKIN.replace("2H2+O2", "! \n! \n2H2+O2").replace(" 30000", " 30000 ! ").encode(),
        CHEMKIN.replace("SPECIES", "SPECIE").encode(),
        CHEMKIN.replace("\n", "\r\n").encode("utf-16"),
        f"! caf\xe9\n{CHEMKIN}".encode("cp1252"),
        f"My mechanism, version 2\n\n{CHEMKIN}".encode("utf-8-sig"),
        CHEMKIN.replace("ELEMENTS", "elements").replace("REACTIONS", "reactions").replace("END", "end").encode(),
    ],
    ids=["blank comments", "SPECIE", "UTF-16", "code page", "title", "lower case"],
)
def test_a_chemkin_file_gives_the_same_gas_however_it_is_saved(content):
    Path("plain.inp").write_text(CHEMKIN)
    Path("saved.inp").write_bytes(content)
    plain, saved = (lilan.Mechanism(file, "H2").text for file in ("plain.inp", "saved.inp"))
    assert saved == plain


def test_yaml_in_utf16_and_transport_data_after_end(capfd):
    Path("gas.yaml").write_text(TOY_GAS.read_text(), "utf-16")
    np.testing.assert_array_equal(first_cell("gas.yaml"), first_cell(TOY_GAS))
    Path("gas.inp").write_text(CHEMKIN)
    Path("tran.dat").write_text(f"{TRANSPORT}END\nH2 N2  -10.0  2.0  -0.1  0.01\nENDDIFF\n")
    assert "mixture-averaged" in lilan.Mechanism("gas.inp", "H2", transport="tran.dat").text
    Path("tran.dat").write_text("H2 x y\n")
    with pytest.raises(lilan.InputError):
        lilan.Mechanism("gas.inp", "H2", transport="tran.dat")
    assert capfd.readouterr() == ("", "")


def test_a_files_own_elements_keep_their_weights():
    Path("heavy.inp").write_text(CHEMKIN.replace("H O N", "H/2.014/ O QQ/21.0/").replace("N   2", "QQ  2"))
    assert lilan.Mechanism("heavy.inp", "H2").weights.tolist() == pytest.approx([4.028, 31.998, 20.027, 42])


def test_mixtures_are_canteras():
    gas = ct.Solution("gri30.yaml")
    gas.set_equivalence_ratio(1, "CH4:9,H2:1,CO2:2,CH3OH:1", "O2:1,N2:3,H2O:0.2")
    found = first_cell("gri30.yaml", fuel="ch4:9 H2: 1, CO2:2,CH3OH", oxidizer={"O2": 1, "N2": 3, "H2O": 0.2})
    np.testing.assert_allclose(found[2:], gas.Y, rtol=1e-13)
    Path("comma.yaml").write_text(TOY_GAS.read_text().replace("name: N2", "name: '1,2-N2'").replace("N2: 0.6", "H: 1"))
    assert lilan.Mechanism("comma.yaml", "H2:2,1,2-N2:1", "O2").fuel == {"H2": 2, "1,2-N2": 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"oxidizer": "N2"}, "no oxygen to spare"),
        ({"fuel": "N2", "oxidizer": "O2"}, "needs no oxygen.*use mixture="),
        ({"oxidizer": "O2:1,N2:3,N2:0.76"}, "names N2 twice"),
        ({"mixture": "H2:1"}, "Leave out the fuel"),
        ({"fuel": None}, "needs a fuel"),
        ({"reactor": "rigid"}, "reactor='rigid' is unknown"),
    ],
)
def test_a_refused_mixture_leaves_the_mechanism_usable(options, message):
    before = first_cell(TOY_GAS)
    with pytest.raises(lilan.InputError, match=message):
        first_cell(TOY_GAS, **options)
    np.testing.assert_array_equal(first_cell(TOY_GAS), before)


def test_messages_name_the_real_fault(refused, quick):
    Path("old.cti").write_text("ideal_gas(name='gas')")
    assert "cti2yaml" in refused("export", "--solver", "old.cti", "-o", "out")
    Path("twice.inp").write_text(CHEMKIN.replace("2H2+O2", "2H2+O2=>2H2O 1 0 0\n2H2+O2"))
    message = refused("export", "--solver", "twice.inp", "-o", "out")
    assert "duplicate" in message and "line" not in message and "yaml" not in message
    gas = ["problem=mechanism", f"problem.file={TOY_GAS}", "problem.fuel=H2"]
    assert "\"problem.oxidizer='O2:1,N2:4'\"" in refused("train", *gas, "problem.oxidizer=O2:1,N2:4")
    Path("steep.yaml").write_text(TOY_GAS.read_text().replace("Ea: 500}", "Ea: 500}\n  orders: {OH: 40}"))
    assert "'2 OH => H2O + 0.5 O2' is beyond lilan's limits" in refused(
        "train", *gas, "problem.file=steep.yaml", "task=step"
    )
    Path("huge.inp").write_text("ELEMENTS H END\nSPECIES " + " ".join(f"S{index}" for index in range(7000)) + " END\n")
    assert "7000 species" in refused("train", *gas, "problem.file=huge.inp", "task=step")
    assert "7000 species" in refused("export", "--solver", "huge.inp", "-o", "out")


def test_a_run_says_when_nothing_reacts(cli, quick):
    printed = cli("train", "problem=hydrogen", "problem.p=1", "problem.end=1e-4", *quick)
    assert "warning: nothing reacts" in printed and "Nothing reacts at these conditions" in printed

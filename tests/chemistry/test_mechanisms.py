"""Mechanisms, and the rates that are generated from them, against Cantera."""

import ctypes
import sys
from pathlib import Path

import cantera as ct
import numpy as np
import pytest
import torch
from helpers import MORE_KINDS, TOY_GAS, chemkin_thermo, metrics

import lilan
from data_gen.chemistry.extract import extract_gas
from data_gen.chemistry.files import solution
from data_gen.chemistry.reactors import Reactor
from data_gen.codegen.compiler import VECTOR_LIBRARY, load_library
from lilan.steppers.native.rates import rates_parts
from lilan.steppers.nets.kinetics import Rates
from lilan.steppers.nets.thermo import Thermo

FUELS = {"h2o2.yaml": "H2", "gri30.yaml": "CH4", "nDodecane_Reitz.yaml": "c12h26", str(TOY_GAS): "H2"}
FUELS |= {str(MORE_KINDS): "H2", "example_data/ammonia-CO-H2-Alzueta-2023.yaml": "NH3"}
mechanisms = pytest.mark.parametrize("file", FUELS, ids=lambda file: Path(file).stem)
CHEMKIN = """ELEMENTS H O N END
SPECIES H2 O2 H2O N2 END
REACTIONS
2H2+O2=>2H2O  1.0E18 0.0 30000
END
"""


def random_gas(file, count=16):
    """Cantera's gas, and rows of T, p and mole fractions that span many decades."""
    gas, rng = solution(lilan.Mechanism(file, FUELS[file]).text), np.random.default_rng(0)
    x = 10 ** rng.uniform(-6, 0, (count, gas.n_species))
    return gas, rng.uniform(500, 2800, count), 10 ** rng.uniform(3.5, 6.7, count), x / x.sum(axis=1, keepdims=True)


def assert_rates(gas, T, p, x, production, loss, tolerance):
    """Net rates are compared on the scale of the gross ones, which count a catalyst on neither side."""
    change = gas.product_stoich_coeffs - gas.reactant_stoich_coeffs
    for row in range(len(T)):
        gas.TPX = T[row], p[row], x[row]
        forwards, backwards = gas.forward_rates_of_progress, gas.reverse_rates_of_progress
        made = (change.clip(0) @ forwards - change.clip(None, 0) @ backwards) / gas.density_mole
        lost = made - gas.net_production_rates / gas.density_mole
        np.testing.assert_allclose(production[row], made, rtol=tolerance, atol=1e-18)
        assert np.all(np.abs(loss[row] * x[row] - lost) <= tolerance * np.abs(lost) + 1e-12 * made + 1e-18)


@mechanisms
def test_the_torch_rates_are_canteras(file):
    gas, T, p, x = random_gas(file)
    rates, columns = Rates(extract_gas(gas)), torch.tensor(np.vstack([x.T, np.ones(len(T))]))
    k = rates.constants(torch.tensor(T), torch.tensor(p), columns[:-1], torch.full((len(T),), 1e-6).double())
    span = float(np.float32(1e-6))
    production, loss = (np.transpose([flux(k, columns) for flux in part]) for part in (rates.production, rates.loss))
    tolerance = 1e-5 if file == str(MORE_KINDS) else 1e-9  # its orders give way to the first order near zero
    assert_rates(gas, T, p, x, production / span, loss / span, tolerance)


@mechanisms
def test_the_kernels_vectorised_rates_are_canteras(file):
    gas, T, p, x = random_gas(file)
    parts, size = rates_parts(extract_gas(gas)), gas.n_species
    members = (
        f"temperature, pressure, span, x[{size}], k[{parts['n_paths']}], enthalpy[{size}], capacity, scratch[9999]"
    )
    source = "\n".join(
        [
            f"#include <stdint.h>\n#include <string.h>\n{VECTOR_LIBRARY.read_text()}",
            f"typedef struct {{ vec {members}; }} gas_work;\n{parts['rates']}",
            "void rates(const float *in, float *out) { gas_work gas; vec v, *x = gas.x, *k = gas.k;",
            "for (int first = 0; first < 16; first += LANES) {",
            "memcpy(&gas.temperature, in + first, sizeof v); memcpy(&gas.pressure, in + 16 + first, sizeof v);",
            f"for (int i = 0; i < {size}; i++) memcpy(x + i, in + 16 * (2 + i) + first, sizeof v);",
            f"gas.span = splat({np.exp(-14)}f); rate_constants(&gas);",
            *(
                f"v = {text}; memcpy(out + {16 * i} + first, &v, sizeof v);"
                for i, text in enumerate(sum(parts["fluxes"], ()))
            ),
            "}}",
        ]
    )
    cells, found = np.vstack([T, p, x.T]).astype(np.float32, order="C"), np.empty((size, 2, 16), np.float32)
    load_library(source, lambda: source, ["-O1"]).rates(*(ctypes.c_void_p(a.ctypes.data) for a in (cells, found)))
    production, loss = found.astype(float).transpose(1, 2, 0) * np.exp(14)
    assert_rates(gas, T, p, x, production, loss, 2e-4)


@mechanisms
def test_the_temperature_follows_from_canteras_enthalpy(file):
    gas, T, p, x = random_gas(file)
    mixed = 0.97 * x + 0.03 * np.roll(x, 1, axis=0)
    weights = gas.molecular_weights
    masses = [torch.tensor((fractions * weights / (fractions @ weights)[:, None]).T) for fractions in (x, mixed)]
    found = Thermo(extract_gas(gas)).temperature(torch.tensor(T), *masses)
    for row in range(len(T)):
        gas.TPX = T[row], p[row], x[row]
        enthalpy = gas.h
        gas.TPX = float(found[row]), p[row], mixed[row]
        assert abs(gas.h - enthalpy) / gas.cp < 1e-7


@pytest.mark.parametrize("file", ["h2o2.yaml", "gri30.yaml", str(TOY_GAS)], ids=lambda file: Path(file).stem)
def test_both_of_canteras_reactors_agree(file):
    problem = lilan.Mechanism(file, FUELS[file])
    route = Reactor(problem.text, 1e-6, 1e-15).own_steps(problem.unburnt(np.array([1600, 1e5, 1])), 1e-2)[1]
    cells = route[:: len(route) // 12].clip(0)
    dt = np.full(len(cells), 2e-6)
    expected = Reactor(problem.text, 1e-10, 1e-20).advance(cells, dt)
    assert np.abs(expected - cells)[:, 0].max() > 1
    np.testing.assert_allclose(Reactor(problem.text, 1e-9, 1e-18, True).advance(cells, dt), expected, 1e-5, 1e-13)


def test_an_ignition_ends_in_canteras_equilibrium():
    problem = lilan.Mechanism("h2o2.yaml", fuel="h2", oxidizer={"O2": 1, "AR": 4}, T=(1000, 1200), p=2e5, phi=(1, 2))
    assert (problem.input_names, problem.state_names[:3]) == (["T", "p", "phi"], ["T", "H2", "H"])
    gas = ct.Solution("h2o2.yaml")
    gas.TPX = 1100, 2e5, "H2:3, O2:1, AR:4"
    first, *_, last = problem.solve(np.array([[1100, 2e5, 1.5]]), problem.times)[0]
    np.testing.assert_allclose(first, [gas.T, *gas.Y], rtol=1e-12)
    gas.equilibrate("HP")
    np.testing.assert_allclose(last, [gas.T, *gas.Y], rtol=1e-5)


def test_chemkin_files_are_converted(cli, refused, quick):
    species = [("H2", "H   2", 3.5, -1043), ("O2", "O   2", 4, -1192), ("H2O", "H   2O   1", 5, -30570)]
    Path("my chem.inp").write_text(CHEMKIN)
    Path("therm.dat").write_text(chemkin_thermo([*species, ("N2", "N   2", 4, -1192)]))
    problem = ["problem=mechanism", "problem.file=my chem.inp", "problem.fuel=H2"]
    assert "thermo and transport" in refused("train", *problem, *quick)
    printed = cli("train", *problem, "problem.thermo=therm.dat", "task=step", *quick, "step.flames=2", "run_dir=run")
    assert "no transport data" in printed
    assert lilan.load("run").state_names == ["T", "p", "H2", "O2", "H2O", "N2"]
    assert metrics("run")["test/change_error"] < 1e-2


@pytest.mark.slow
def test_editing_the_file_makes_new_data(cli):
    def generate(text):
        Path("gas.yaml").write_text(text)
        sizes = ["data.train=2", "data.val=1", "data.test=1"]
        cli("generate", "problem=mechanism", "problem.file=gas.yaml", "problem.fuel=H2", *sizes)
        return len(list(Path("data").glob("*.h5")))

    text = TOY_GAS.read_text()
    assert [generate(text), generate(f"{text}# a remark\n"), generate(text.replace("Ea: 1700", "Ea: 1701"))] == [
        1,
        1,
        2,
    ]


@pytest.mark.parametrize(
    ("edit", "overrides", "message"),
    [
        (None, ["problem.fuel=CH4"], "'CH4' is no species of the mechanism. Choose from H2, H,"),
        (None, ["problem.fuel='H2:lots'"], "cannot read the fuel"),
        (None, ["problem.T=[1500,1000]"], "T=(1500.0, 1000.0) is impossible"),
        (None, ["problem.file=absent.yaml"], "there is no mechanism file absent.yaml"),
        (None, ["problem.file=null"], "needs a file and a fuel"),
        (None, ["problem.phase=other"], "Cantera cannot read gas.yaml"),
        (("species: all", "species: [all"), [], "Cantera cannot read gas.yaml"),
        (("H2O + H\n", "H2O + CO\n"), [], "undeclared species: 'CO'"),
        (("H2O + H\n", "H2O\n"), [], "unbalanced"),
        (
            (
                "  rate-constant: {A: 2.0e+8, b: 1.5, Ea: 1700}",
                "  type: Blowers-Masel\n  rate-constant: [1, 0, 900, 9e+4]",
            ),
            ["task=step"],
            "'H2 + OH <=> H + H2O' is of the kind Blowers-Masel, and lilan generates no rates for that. "
            "Train the plain network, with step.rates=false.",
        ),
    ],
)
def test_a_bad_mechanism_gets_one_line(edit, overrides, message, refused, quick):
    Path("gas.yaml").write_text(TOY_GAS.read_text().replace(*edit or ("", "")))
    assert message in refused(
        "train", "problem=mechanism", "problem.file=gas.yaml", "problem.fuel=H2", *overrides, *quick
    )


def test_a_reaction_without_generated_rates_trains_the_plain_network(quick):
    Path("gas.yaml").write_text(
        TOY_GAS.read_text().replace(
            "  rate-constant: {A: 2.0e+8, b: 1.5, Ea: 1700}",
            "  type: Blowers-Masel\n  rate-constant: [2.0e+8, 1.5, 1700, 9e+4]",
        )
    )
    overrides = [*quick, "step.rates=false", "data.train=500", "data.val=100", "data.test=100"]
    problem = lilan.Mechanism("gas.yaml", "H2")
    stepper = lilan.fit_stepper(problem, overrides=overrides)
    fresh = problem.unburnt(np.array([1400, 1e5, 1.0]))[None]
    native, in_torch = (stepper.step(fresh, 5e-6, backend=name, out_of_range="ignore") for name in ("native", "torch"))
    np.testing.assert_allclose(native, in_torch, rtol=1e-3, atol=1e-12)
    assert native.min() >= 0
    assert native[0, 2:].sum() == pytest.approx(1, abs=1e-14)


def test_without_cantera_the_remedy_is_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cantera", None)
    with pytest.raises(lilan.InputError, match=r"pip install '.\[chemistry\]'"):
        lilan.Mechanism("h2o2.yaml", "H2")

"""Tables as people write them: formulas, units, sigmas and columns. Nothing is sampled here."""

import ast
import math
from pathlib import Path

import numpy as np
import openpyxl
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from toys import chain_rhs

import lilan
from lilan.analysis.columns import read_columns
from lilan.analysis.formulas import parse_formula
from lilan.analysis.forward import forward_model
from lilan.analysis.measurements import read_measurements
from lilan.analysis.priors import read_priors, unknowns_of

UNITS = {"time": "s", "k": "1/s", "a0": "mol/m^3", "A": "mol/m^3", "heat": "K"}
problem = lilan.ODEProblem(
    chain_rhs,
    lambda p: [p["a0"], 0, 0],
    {"k": (1, 2), "a0": (1, 3000)},
    np.linspace(0, 400, 9),
    state_names=["A", "B", "heat"],
    units=UNITS,
)
gas = lilan.Mechanism("h2o2.yaml", "H2", p=(1e5, 1e6), uncertain={10: 2})
ROWS = {"quantity": "A", "time": [1.0, 2.0], "value": [0.5, 0.25], "sigma": 0.1}


def read(table, of=problem, priors=None, fixed=None, noise="normal"):
    if isinstance(table, str) and "\n" in table:
        Path("table.csv").write_text(table)
        table = "table.csv"
    model = forward_model(lilan.Solver(of), "infer")
    measured = read_measurements(read_columns(table), model, read_priors(priors, model), fixed, noise)
    unknowns_of(model, measured.known, measured.priors)
    return measured


def expressions():
    leaves = st.sampled_from(["x", "y", "2", "0.5", "1e-1"])

    def grown(parts):
        pairs = st.builds("({} {} {})".format, parts, st.sampled_from("+-*"), parts)
        return pairs | st.builds("{}({})".format, st.sampled_from(["sin", "tanh", "-", "abs"]), parts)

    return st.recursive(leaves, grown, max_leaves=8)


@given(expressions())
def test_a_formula_has_the_value_that_python_gives_it(text):
    names = {"x": 1.3, "y": -0.7}
    expected = eval(compile(ast.parse(text, mode="eval"), "", "eval"), {"sin": math.sin, "tanh": math.tanh}, names)
    assert parse_formula(text, list(names))(names) == pytest.approx(expected)


def test_names_may_hold_signs_and_powers_bind_as_in_mathematics():
    names = {"Li": 1.0, "Li+": 2.0, "CH2(S)": 3.0, "lambda": 4.0, "u[1,2]": 5.0, "e5": 6.0}
    for text, value in [
        ("Li+ + Li", 3),
        ("Li+Li", 2),
        ("2*CH2(S)^2", 18),
        ("-lambda^2", -16),
        ("u[1,2] / max(Li+, 1e1)", 0.5),
        ("1e5 + e5", 100006),
        ("log10(100) * LI", 2),
    ]:
        assert parse_formula(text, list(names))(names) == pytest.approx(value), text


@pytest.mark.parametrize(
    "text",
    [
        "open('made', 'w')",
        "A.real",
        "[A][0]",
        "A if A else 1",
        "A # B",
        "'A'",
        "A, A",
        "exp(A, A)",
        "-" * 900 + "A",
        "",
        "2",
    ],
)
def test_what_is_no_arithmetic_is_refused_and_never_run(text):
    with pytest.raises(lilan.InputError, match="row 0"):
        read(ROWS | {"quantity": text})
    assert not Path("made").exists()


@pytest.mark.parametrize(
    "text",
    [
        "quantity,time [min],value [mM],sigma,a0 (mol/L)\nA,2,0.5,0.05,2\n",
        "quantity,time,value,sigma,a0\n[-],[min],[mmol/L],[%],[M]\nA,2,0.5,10,2\n",
        "quantity;time;value;sigma;a0\n;h;mol/m3;uM;mol/cm3\nA;0,0333333333333333;0,5;50;0,002\n",
        "Run 7, by the new cell\n\nQuantity\ttime_ms\tvalue\tunit\tsigma\ta_0\nA\t120000\t500\tumol/L\t10 %\t2000\n",
        "quantity time/min value sigma A0\nA 2 0.5 10% 2000\n",
    ],
)
def test_units_are_converted_wherever_they_are_written(text):
    found = read(text)
    numbers = [found.observables.times[0], found.values[0], found.sigmas[0], found.known["a0"][0]]
    np.testing.assert_allclose(numbers, [120, 0.5, 0.05, 2000])
    assert not found.cautions


def test_a_frame_and_a_workbook_keep_their_units_and_percents():
    Path("units.csv").write_text("quantity,time,value,sigma\n[-],[min],[mM],[%]\nA,2,0.5,10\n")
    book = openpyxl.Workbook()
    book.active.append(["quantity", "time [min]", "value", "sigma"])
    book.active.append(["A", 2, 0.5, 0.1])
    book.active["D2"].number_format = "0%"
    book.save("book.xlsx")
    for table in (pandas.read_csv("units.csv"), Path("book.xlsx")):
        found = read(table)
        np.testing.assert_allclose([found.observables.times[0], found.sigmas[0]], [120, 0.05])


def test_degrees_celsius_shift_a_value_and_not_its_sigma():
    found = read("quantity,time,value [°C],sigma\nheat,1,20,0.5\nheat,2,20,10%\n")
    np.testing.assert_allclose([found.values, found.sigmas], [[293.15, 293.15], [0.5, 2]])


def test_a_sigma_in_percent_beside_a_value_in_percent_is_refused():
    def conversion(unit):
        return lilan.ODEProblem(chain_rhs, [1, 0, 0], {"k": (1, 2)}, [0, 4], state_names="ABC", units={"A": unit})

    book = openpyxl.Workbook()
    book.active.append(["quantity", "time", "value", "sigma"])
    book.active.append(["A", 2, 0.4, 0.02])
    book.active["C2"].number_format = book.active["D2"].number_format = "0%"
    book.save("book.xlsx")
    for table, unit in [
        ("quantity,time,value [%],sigma [%]\nA,1,40,2\n", "1"),
        ("quantity,time,value,unit,sigma\nA,1,40,percent,2%\n", "1"),
        ("quantity,time,value,sigma\nA,1,40,2%\n", "%"),
        (Path("book.xlsx"), "1"),
        (Path("book.xlsx"), "%"),
    ]:
        with pytest.raises(lilan.InputError, match="ambiguous"):
            read(table, conversion(unit))
    found = read("quantity,time,value [%],sigma\nA,1,40,2\n", conversion("1"))
    np.testing.assert_allclose([found.values, found.sigmas], [[0.4], [0.02]])


def test_a_first_row_without_numbers_is_no_row_of_units():
    with pytest.raises(lilan.InputError, match="line 2, column 'time'"):
        read("quantity,time,value,sigma\nA,n/a,n/a,sd\nA,1,0.5,0.1\nA,2,0.5,0.1\n")


def test_a_gas_takes_a_laboratorys_headers():
    found = read(
        "quantity,Temperature [K],Pressure (bar),equivalence ratio,value [us],sigma\nfront_time,1200,2,1,80,5%\n", gas
    )
    np.testing.assert_allclose([found.known["p"][0], found.values[0], found.sigmas[0]], [2e5, 8e-5, 4e-6])
    assert list(found.known) == ["T", "p", "phi"]


def test_a_unit_that_cannot_be_checked_and_every_ignored_column_are_cautions():
    found = read("quantity,time,value [ppm],sigma,operator,shot\nB,1,0.5,0.1,Ann,3\n")
    assert "operator, shot" in found.cautions[0] and "B in ppm" in found.cautions[1]


def test_the_first_row_may_hold_more_words_than_the_last():
    found = read("quantity,time,value,sigma,noise\n2 * A + B,1,0.5,sd,lognormal\nA,1,0.5,0.1,\n")
    assert found.is_lognormal.tolist() == [True, False] and list(found.priors) == ["sd"]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"time [kg]": 1, "time": None}, {}, "kg cannot be converted to s"),
        ({"time [fortnites]": 1, "time": None}, {}, "no unit that Pint knows"),
        ({"time [s**9**9**9]": 1, "time": None}, {}, "no unit that Pint knows"),
        ({"a0_measured": 2}, {}, "nearly names the input 'a0'"),
        ({"k1": 1.5}, {}, "nearly names the input 'k'"),
        ({"sigma": "n/a"}, {}, "in sigma"),
        ({"sigma": float("nan")}, {}, "no finite number"),
        ({"sigma": "5%", "value": 0}, {}, "sigma is 0"),
        ({"sigma": "0.1 * A"}, {}, "in sigma, there is no 'A'"),
        ({"quantity": "scale * A"}, {}, "no quantity 'scale'.*give it a prior"),
        ({"noise": "laplace"}, {}, "normal or lognormal"),
        ({"value": -1}, {"noise": "lognormal"}, "log-normal noise cannot give"),
        ({}, {"priors": {"scale": (1, 2)}}, "no input 'scale' to give a prior"),
        ({}, {"priors": {"k": "gamma(1, 2)"}}, "cannot read the prior"),
        ({}, {"priors": {"k": np.array([1, 2], "timedelta64[ns]")}}, "durations or dates came"),
        ({"time": np.array(["2020-01-01", "2020-01-02"], "datetime64[ns]")}, {}, "row 0, column 'time'"),
        ({}, {"priors": {"k": "normal(1500, 1)"}}, "lies outside"),
        ({"k": 1.5}, {"priors": {"k": (1, 2)}}, "is not inferred"),
        ({"k": 1.5}, {"fixed": {"k": 1.5}}, "has a column for it too"),
        ({}, {"fixed": {"kk": 1.5}}, "no input 'kk' to fix"),
    ],
)
def test_what_could_be_misread_is_refused(changes, options, message):
    table = {key: column for key, column in (ROWS | changes).items() if column is not None}
    with pytest.raises(lilan.InputError, match=message):
        read(table, **options)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"quantity": "front_time", "1000/T": 0.8}, "nearly names the input 'T'"),
        ({"quantity": "front_time", "P5": 2e5}, "nearly names the input 'p'"),
        ({"quantity": "p", "time": 1e-4}, "Its first p is input_p"),
        ({"quantity": "OH", "time": 1e-4, "unit": "ppm"}, "mass fractions"),
    ],
)
def test_what_a_gas_could_misread_is_refused(columns, message):
    with pytest.raises(lilan.InputError, match=message):
        read({"value": 1e-4, "sigma": "10%"} | columns, gas)

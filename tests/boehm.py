"""STAT5's dimerisation, after Boehm et al., J. Proteome Res. 13 (2014), with the bounds of PEtab's collection."""

import csv

import numpy as np

import lilan

CYTOPLASM, NUCLEUS, TOTAL, RATIO = 1.4, 0.45, 207.6, 0.693
RATES = ["Epo_degradation_BaF3", "k_exp_hetero", "k_exp_homo", "k_imp_hetero", "k_imp_homo", "k_phos"]
BOUNDS = (1e-5, 1e5)


def rhs(t, y, p):
    a, b, ab, aa, bb, nuclear_aa, nuclear_ab, nuclear_bb = y
    binding = p["k_phos"] * 1.25e-7 * np.exp(-p["Epo_degradation_BaF3"] * t)
    in_aa, in_ab, in_bb = p["k_imp_homo"] * aa, p["k_imp_hetero"] * ab, p["k_imp_homo"] * bb
    out_aa, out_ab, out_bb = p["k_exp_homo"] * nuclear_aa, p["k_exp_hetero"] * nuclear_ab, p["k_exp_homo"] * nuclear_bb
    shrink = NUCLEUS / CYTOPLASM
    return [
        -binding * (2 * a * a + a * b) + shrink * (2 * out_aa + out_ab),
        -binding * (2 * b * b + a * b) + shrink * (2 * out_bb + out_ab),
        binding * a * b - in_ab,
        binding * a * a - in_aa,
        binding * b * b - in_bb,
        in_aa / shrink - out_aa,
        in_ab / shrink - out_ab,
        in_bb / shrink - out_bb,
    ]


problem = lilan.ODEProblem(
    rhs,
    [TOTAL * RATIO, TOTAL * (1 - RATIO), 0, 0, 0, 0, 0, 0],
    dict.fromkeys(RATES, BOUNDS),
    np.linspace(0, 240, 25),
    state_names=["STAT5A", "STAT5B", "pApB", "pApA", "pBpB", "nucpApA", "nucpApB", "nucpBpB"],
    units={"time": "min"},
    name="boehm",
)


def petab(folder):
    """The measurements as lilan takes them, and the published parameters."""

    def rows(kind):
        with open(folder / f"{kind}_Boehm_JProteomeRes2014.tsv") as file:
            return list(csv.DictReader(file, delimiter="\t"))

    formulas = {row["observableId"]: row["observableFormula"] for row in rows("observables")}
    measured = rows("measurementData")
    table = {"quantity": [formulas[row["observableId"]] for row in measured]}
    for ours, theirs in (("time", "time"), ("value", "measurement"), ("sigma", "noiseParameters")):
        table[ours] = [row[theirs] for row in measured]
    return table, {row["parameterId"]: float(row["nominalValue"]) for row in rows("parameters")}

"""A stepper as one C file."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import lilan.scaling.error_measure as bounds
import lilan.steppers.scaling as rules
from data_gen.codegen.compiler import VECTOR_LIBRARY, VECTOR_MATH
from lilan.native.emitter import Emitter, distribution_check, literal
from lilan.native.networks import error_network_stages
from lilan.native.source import FOR_PYTHON, Source, network_stages, render, stack_bytes
from lilan.saved.file import Weights
from lilan.scaling.error_measure import FLOOR
from lilan.steppers.native.rates import heat_parts, rates_parts, weighted_sum
from lilan.steppers.saved import StepMetadata
from lilan.steppers.scaling import StepScaling

HERE = Path(__file__).parent


def generate_step_source(metadata: StepMetadata, weights: Weights, export: Mapping[str, Any] = FOR_PYTHON) -> Source:
    scaling, law = metadata.scaling, metadata.scaling.law
    emitter = Emitter(weights)
    stages = network_stages(metadata.architecture, emitter)
    paths = 2 * len(law.gas.reactions) if law.gas else 0
    # The arrays of the templates, generously: some for each column of a cell, and the rates' for each path.
    vectors = stages.context + scaling.n_outputs + 200 + 44 * len(scaling.columns) + 5 * paths
    stack = stack_bytes(metadata.architecture, vectors)
    _tables(scaling, emitter)
    parts = _totals(np.array(law.invariants)) if law.invariants else {}
    parts["error_estimate"] = metadata.error_estimate and error_network_stages(
        metadata.error_estimate, scaling.n_features + scaling.n_clues, emitter
    )
    parts["distribution_check"] = distribution_check(scaling.in_distribution, emitter)
    parts["traits"] = [[_sum(weights, f"cells[{half}]") for half in (0, 1)] for weights in scaling.traits]
    if law.gas:
        parts["heat"] = heat_parts(law.gas)
    if law.gas and scaling.substeps:
        parts |= rates_parts(law.gas)
    text = render(
        "step.c.jinja",
        HERE,
        vector_library=VECTOR_LIBRARY.read_text(),
        vector_math=VECTOR_MATH.read_text(),
        tables="\n".join(emitter.tables),
        stages=stages,
        scaling=scaling,
        law=law,
        rules=rules,
        bounds=bounds,
        floor=FLOOR,
        time_shift=math.log(law.dt[1]) - scaling.time_scale[0],
        **parts,
        **export,
    )
    return Source(text, stack)


def _tables(scaling: StepScaling, emitter: Emitter) -> None:
    for name, kind in (("number", "int"), ("centre", "float"), ("gain", "float")):
        emitter.table([getattr(feature, name) for feature in scaling.features], kind, f"feature_{name}")
    for name, kind in (("low", "double"), ("high", "double"), ("nonnegative", "int")):
        emitter.table(scaling.column(name), kind, name)
    emitter.table(scaling.example, "double", "example")
    emitter.table(1 / scaling.column("size"), "double", "per_size")
    emitter.table(scaling.mobility, "double", "mobility")
    emitter.table([output.amount for output in scaling.outputs], "int", "changed")
    if scaling.law.gas and scaling.substeps:
        emitter.table(scaling.law.gas.weights, "float", "weight")
        emitter.table(1 / scaling.law.gas.weights, "float", "per_weight")
    else:
        emitter.table(scaling.column("size") / scaling.column("knee"), "float", "size_over_knee")
        emitter.table(scaling.column("knee"), "double", "knee")
        emitter.table([output.pace for output in scaling.outputs], "double", "output_pace")
        emitter.table([output.spread for output in scaling.outputs], "float", "output_spread")


def _sum(factors: np.ndarray, array: str) -> str:
    """Of the factors times the array's entries, in double precision."""
    terms = ((factor, f"{array}[{index}]") for index, factor in enumerate(factors))
    return weighted_sum(terms, literal) if factors.any() else "spread(0)"


def _totals(invariants: np.ndarray) -> dict[str, Any]:
    """Most amounts are in few totals, so the sums are written out."""
    equations = [f"b[{row}] = {_sum(weights, 'change')};" for row, weights in enumerate(invariants)]
    for row, column in zip(*np.tril_indices(len(invariants)), strict=True):
        equations.append(f"m[{row}][{column}] = {_sum(invariants[row] * invariants[column], 'w')};")
    corrections = [f"change[{i}] -= w[{i}] * ({_sum(own, 'b')});" for i, own in enumerate(invariants.T) if own.any()]
    return {"normal_equations": equations, "corrections": corrections}

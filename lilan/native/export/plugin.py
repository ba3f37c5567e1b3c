"""The files of `lilan export --format openfoam`: a chemistry solver that OpenFOAM loads through `libs`."""

from collections.abc import Mapping

import numpy as np

from data_gen.base.errors import InputError
from data_gen.chemistry.cells import GasCells
from data_gen.chemistry.equation import GasEquation
from data_gen.chemistry.gas import C0, P0, T0, Gas
from data_gen.chemistry.rates import Rates, mass_action, third_bodies
from data_gen.chemistry.thermo import Temperature
from data_gen.codegen.graph import Graph
from data_gen.solvers.cells import Cells
from lilan.native.source import render

PROBE_TEMPERATURES = (900.0, 1900.0)  # The mechanisms are compared at these kelvins, one in each JANAF range.
RTOL, TOLERANCE = 1e-2, 0.05  # These are the defaults of lilanCoeffs, which entries.jinja explains.
TEMPLATES = ("lilanChemistry.H", "lilanChemistry.C", "mechanismCheck.H", "mechanismData.H", "build.sh", "entries")


def plugin_files(c_files: Mapping[str, str], cells: Cells | None) -> dict[str, str]:
    """Return the plug-in's files around the C that steps a gas's cells, which is the NAME.c that has a NAME.h."""
    equation = cells.method.equation if isinstance(cells, GasCells) and cells.method else None
    if not isinstance(equation, GasEquation):
        raise InputError("an OpenFOAM plug-in is for a gas mechanism whose rates lilan generates. Use --format c.")
    if equation.constant_volume or equation.n_inputs:
        raise InputError("OpenFOAM's cells react at constant pressure, with the file's own rates. Export such a gas.")
    kind = next(name.removesuffix(".h") for name in c_files if name.endswith(".h"))
    values = {"kind": kind, "rtol": RTOL, "tolerance": TOLERANCE, **_probes(equation.gas)}
    files = {name: render(f"export/openfoam/{name}.jinja", **values) for name in TEMPLATES}
    files |= {f"Make/{name}": render(f"export/openfoam/{name}.jinja", **values) for name in ("files", "options")}
    return files | {name: c_files[name] for name in (f"{kind}.c", f"{kind}.h")}


def _probes(gas: Gas) -> dict[str, object]:
    """Compute the reference values that the plug-in checks a case against, for a mixture that holds every species.

    A reaction's `key` is the sum of its changes times a random mark of each species, which identifies it in any order.
    """
    rng = np.random.default_rng(0)
    fractions, marks = rng.uniform(1, 2, (2, len(gas.species)))
    graph = Graph()  # The graph holds only constants, so each value is a number.
    amounts = [graph.value(fraction) for fraction in fractions / fractions.sum()]
    forward_rates, potentials = [], []
    for temperature in PROBE_TEMPERATURES:
        rates = Rates(gas, Temperature(graph.value(temperature / T0)), graph.value(1))
        values = []
        for reaction in gas.reactions:
            constants = rates.constants(reaction, third_bodies(reaction, amounts, rates.total))
            values.append(C0 * mass_action(constants.factor * constants.forward, reaction.forward_orders, amounts))
        forward_rates.append(np.array([value.constant for value in values]))
        # This is g / RT at one atmosphere, from the potential at the concentration C0.
        potentials.append(np.array([(value - rates.at.log).constant for value in rates.potentials]))
    keys = [sum(count * marks[species] for species, count in reaction.changes.items()) for reaction in gas.reactions]
    return {
        "temperatures": PROBE_TEMPERATURES,
        "pressures": [P0 * temperature / T0 for temperature in PROBE_TEMPERATURES],
        "species": [
            {"weight": weight, "mark": mark, "concentration": concentration, "gibbs": gibbs}
            for weight, mark, concentration, gibbs in zip(
                gas.weights, marks, C0 * fractions / fractions.sum(), np.transpose(potentials), strict=True
            )
        ],
        "reactions": [
            {"key": float(key), "rates": rates, "is_reversible": reaction.reversible}
            for key, rates, reaction in zip(keys, np.transpose(forward_rates), gas.reactions, strict=True)
        ],
    }

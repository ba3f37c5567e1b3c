"""A counterflow flame in OpenFOAM's reactingFoam, with OpenFOAM's own chemistry solver and with lilan's.

    sudo apt-get install openfoam g++
    python examples/openfoam/run.py
    python examples/openfoam/run.py --fuel methane

It exports and builds the plug-in, lets the flame settle, and then runs on from that state with each solver. The two
cases differ only in the entries `libs` and `chemistryType`.
"""

import argparse
import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import cantera as ct
import foam_files
import numpy as np

from lilan.cli.main import main as lilan_command


@dataclass(frozen=True)
class Fuel:
    species: str
    mechanism: str
    speeds: tuple[float, float]  # the inlet speeds of the fuel and of the air, in m/s
    settling: float  # seconds of flow before the solvers are compared
    compared: float


FUELS = {
    "hydrogen": Fuel("H2", "h2o2.yaml", (1.0, 1.0), 0.03, 0.02),
    "methane": Fuel("CH4", "gri30.yaml", (0.4, 0.4), 0.06, 0.02),
}
SEULEX = "odeCoeffs { solver seulex; absTol 1e-12; relTol 1e-1; }"  # the tolerances of OpenFOAM's tutorial
ISAT = """reduction { active off; method none; tolerance 1e-4; }
tabulation
{
    active on; method ISAT; tolerance 1e-4; maxNLeafs 2000; chPMaxLifeTime 100; maxGrowth 10;
    checkEntireTreeInterval 5; maxDepthFactor 2; minBalanceThreshold 30;
    scaleFactor { otherSpecies 1; Temperature 2500; Pressure 1e15; deltaT 1; }
}"""
CHEMISTRY = {
    "lilan": f"chemistryType {{ solver lilan; }}\n{SEULEX}",
    "seulex": f"chemistryType {{ solver ode; }}\n{SEULEX}",
    "isat": f"chemistryType {{ solver ode; method TDAC; }}\n{SEULEX}\n{ISAT}",
    "converged": f"chemistryType {{ solver lilan; }}\n{SEULEX}\nlilanCoeffs {{ relTol 1e-6; absTol 1e-14; }}",
    # Within a step, OpenFOAM's solvers keep a cell's density, and lilan keeps its pressure (see docs/openfoam.md).
    "tight-seulex": "chemistryType { solver ode; }\nodeCoeffs { solver seulex; absTol 1e-12; relTol 1e-3; }",
}


def foam(case: Path, *command: str) -> tuple[str, float]:
    """Run one of OpenFOAM's programs with floating-point traps on, and return its log and its seconds of CPU time."""
    environment = {"WM_PROJECT_DIR": "/usr/share/openfoam", **os.environ, "FOAM_SIGFPE": "true", "PWD": str(case)}
    before = os.times()
    result = subprocess.run(command, cwd=case, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    after = os.times()
    log = result.stdout.decode(errors="replace")
    (case / "log").write_text(log)
    if result.returncode:
        raise SystemExit(f"{command[0]} failed in {case}:\n{log[-1500:]}")
    return log, after.children_user + after.children_system - before.children_user - before.children_system


def make_case(case: Path, fuel: Fuel, convert_pressure: bool) -> None:
    """Copy the case's template, add the mechanism and the initial fields, and build the mesh."""
    shutil.copytree(Path(__file__).with_name("case"), case)
    gas = ct.Solution(fuel.mechanism)
    (case / "constant/thermo").write_text(foam_files.thermo(gas, convert_pressure))
    (case / "constant/reactions").write_text(foam_files.reactions(gas))
    (case / "0").mkdir()
    for name, text in foam_files.first_fields(gas, fuel.species, fuel.speeds).items():
        (case / "0" / name).write_text(text)
    (case / "system/run").write_text("endTime 0;\n")
    foam(case, "blockMesh")


def choose(case: Path, chemistry: str, library: Path, end: float, interval: float) -> None:
    libs = f'libs ("{library}");\n' if "solver lilan" in CHEMISTRY[chemistry] else ""
    (case / "system/run").write_text(f"endTime {end:.6g};\nwriteInterval {interval:.6g};\n{libs}")
    (case / "constant/chemistrySolver").write_text(CHEMISTRY[chemistry] + "\n")


def peak(case: Path, field: str) -> float:
    last = max((folder for folder in case.iterdir() if folder.name[0].isdigit()), key=lambda folder: float(folder.name))
    inside = (last / field).read_text().partition("internalField")[2]
    return float(np.array(inside[inside.index("(") + 1 : inside.index(")")].split(), float).max())


def main() -> None:
    """Build the plug-in, let the flame settle, and time each chemistry solver from that state."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("--fuel", choices=FUELS, default="hydrogen")
    add("--against", nargs="+", choices=list(CHEMISTRY)[1:], default=["seulex"])
    add("--stepper", metavar="RUN", help="export this stepper, in place of the solver")
    add("--short", action="store_true", help="a tenth of the time, in which the flame does not settle")
    add("--as-chemkinToFoam", action="store_true", help="read entropies for 1 atm as entropies for 1 bar")
    add("-o", "--output", type=Path, help="folder (default: runs/openfoam-FUEL)")
    options = parser.parse_args()
    if not shutil.which("reactingFoam"):
        raise SystemExit("error: reactingFoam is not on the PATH. Install Debian's package openfoam.")
    fuel, folder = FUELS[options.fuel], (options.output or Path(f"runs/openfoam-{options.fuel}")).absolute()
    settling, compared = (span / 10 if options.short else span for span in (fuel.settling, fuel.compared))

    exported = [options.stepper] if options.stepper else ["--solver", fuel.mechanism]
    if lilan_command(["export", *exported, "--format", "openfoam", "-o", str(folder / "plugin"), "--overwrite"]):
        raise SystemExit(1)
    subprocess.run([folder / "plugin/build.sh"], check=True)
    library = folder / "plugin/liblilanChemistry.so"
    if shutil.which("wmake"):  # wmake installs the library where OpenFOAM looks for it.
        library = Path(library.name)

    for name in ("settled", *CHEMISTRY):
        shutil.rmtree(folder / name, ignore_errors=True)
    make_case(folder / "settled", fuel, convert_pressure=not options.as_chemkinToFoam)
    choose(folder / "settled", "lilan", library, settling, settling)
    foam(folder / "settled", "reactingFoam")

    # lilan's log has its own time. The others' is the time of their run, less what lilan's spent outside the chemistry.
    for name in ("lilan", *options.against):
        case = shutil.copytree(folder / "settled", folder / name)
        choose(case, name, library, settling + compared, compared)
        log, seconds = foam(case, "reactingFoam")
        if name == "lilan":
            summary = re.findall(r"^lilan: (\S+) s of chemistry.*", log, re.MULTILINE)
            ours = float(summary[0])
            flow, steps = seconds - ours, log.count("\nTime = ")
            print(f"{steps} steps of {compared / steps:.2g} s, with {flow:.2g} s outside the chemistry.")
            print(log[log.rindex("lilan: ") :].splitlines()[0])
        chemistry = seconds - flow
        print(
            f"{name:12} chemistry {chemistry:7.3f} s ({chemistry / ours:5.1f} times lilan's), "
            f"peak T {peak(case, 'T'):.2f} K, peak OH {peak(case, 'OH'):.6f}",
            flush=True,
        )


if __name__ == "__main__":
    main()

"""Measure a figure of docs/fmu.md: the time of an FMU's step, and that of the bare kernel, both called from C.

python scripts/fmu_step_cost.py RUN
python scripts/fmu_step_cost.py --solver robertson    # an ODE that has inputs, and does not read the time
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import fmpy

from lilan.cli.main import main

N_STEPS = 200  # A timed run takes this many equal steps through the first half of the default experiment.


def settings(folder: Path) -> str:
    """Write the header that tells fmu_step_cost.c about the FMU and the C export in this folder."""
    path = str(folder / "model.fmu")
    description = fmpy.read_model_description(path)
    experiment, variables = description.defaultExperiment, description.modelVariables
    counts = {kind: sum(one.causality == kind for one in variables) for kind in ("parameter", "input")}
    outputs = [one.name for one in variables if one.causality == "output" and one.type == "Real"]
    values = [float(one.start) - (one.type == "Enumeration") for one in variables if one.start is not None]
    start, stop = float(experiment.startTime), float(experiment.stopTime)
    step, first_states = (stop - start) / 2 / N_STEPS, []
    if (folder / "solver.c").exists():
        kind, first_states = (
            "SOLVER",
            [float(fmpy.simulate_fmu(path, stop_time=start + step)[name][0]) for name in outputs],
        )
    elif counts["input"]:
        kind, step = "WITH_SIGNALS", float(experiment.stepSize)
    else:
        kind = "STEADY" if any(one.variability == "tunable" for one in variables) else "TRAJECTORY"
    macros = {
        **{name: number for number, name in enumerate(("TRAJECTORY", "STEADY", "WITH_SIGNALS", "SOLVER"))},
        "KIND": kind,
        "N_PARAMETERS": counts["parameter"],
        "N_SIGNALS": counts["input"],
        "N_OUTPUTS": len(outputs),
        "N_STEPS": N_STEPS,
        "START": start,
        "STEP": step,
        "TOLERANCE": experiment.tolerance,
        "TOKEN": f'"{description.guid}"',
        "BINARY": f'"{next(Path(fmpy.extract(path, folder / "unpacked")).glob("binaries/*/*"))}"',
    }
    lines = [f'#include "{"solver" if first_states else "surrogate"}.h"']
    lines += [f"#define {name} {value}" for name, value in macros.items()]
    for name, numbers in (("values", values), ("first_states", first_states)):
        lines.append(f"static const double {name}[] = {{{', '.join(map(repr, numbers or [0]))}}};")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for options in (["-o", scratch], ["--format", "fmu", "-o", f"{scratch}/model.fmu"]):
            if main(["export", *sys.argv[1:], *options]):
                sys.exit(1)
        (folder / "settings.h").write_text(settings(folder))
        sources = [Path(__file__).with_suffix(".c"), *folder.glob("s*.c")]
        flags = ["-std=gnu99", "-O2", "-march=native", f"-I{folder}"]
        subprocess.run(["cc", *flags, *sources, "-o", folder / "timing", "-lm", "-ldl"], check=True)
        kernel, fmu = map(float, subprocess.run([folder / "timing"], check=True, capture_output=True).stdout.split())
    print(f"A step takes {kernel:.0f} ns in the kernel and {fmu:.0f} ns in the FMU. The ratio is {fmu / kernel:.2f}.")

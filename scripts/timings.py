"""Take every timing that the README and docs/benchmark.md quote. It needs an idle machine, for an hour or more.

    python scripts/timings.py [FOLDER]

Each command's output and seconds go to FOLDER/NAME.txt, and one that has such a file is skipped. It then draws
FOLDER/benchmark.png, which docs/ keeps a copy of. It needs the extras that `make test` installs, and OpenFOAM.
"""

import json
import shlex
import subprocess
import sys
import time
from pathlib import Path

from data_gen.base.files import write_file
from lilan.benchmark.present import error_against_time
from lilan.figures import png

ROOT = Path(__file__).resolve().parents[1]  # the checkout
PAPERS = ["robertson", "cr", "cr_full", "allen_cahn", "cahn_hilliard"]
TRAINED = {name: f"problem={name}" for name in [*PAPERS, "cr_driven"]} | {
    "hydrogen_step": "problem=hydrogen task=step",
    "methane_step": "problem=methane task=step",
    "pollu_step": "problem=pollu task=step step.dt=[0.01,1]",
}
ONLY_TRAINED = {
    "cr_independent": "problem=cr variant=independent",
    "uncertain": "problem=methane problem.uncertain=20",
}


def commands() -> dict[str, str]:
    """Return the commands to time, by name. `{root}` in a command stands for the checkout."""
    found = {}
    for name, overrides in TRAINED.items():
        found[f"train_{name}"] = f"lilan train {overrides} run_dir={name} resume=true"
        found[f"benchmark_{name}"] = f"lilan benchmark {name}"
    for name in ("battery", "battery_cycle"):
        found[f"train_{name}"] = f"python {{root}}/examples/{name}.py run_dir={name} resume=true"
        found[f"benchmark_{name}"] = f"lilan benchmark {name} --problem {{root}}/examples/{name}.py:problem"
    found["hot_cells"] = "python {root}/scripts/hot_cells.py"
    found["openfoam_hydrogen"] = "python {root}/examples/openfoam/run.py --against seulex isat converged"
    found["openfoam_methane"] = "python {root}/examples/openfoam/run.py --fuel methane --against seulex converged"
    for name, overrides in ONLY_TRAINED.items():
        found[f"train_{name}"] = f"lilan train {overrides} run_dir={name} resume=true"
    found["infer"] = "lilan infer uncertain {root}/examples/delays.csv -o posterior --overwrite"
    found["delays"] = "python {root}/scripts/delay_cost.py uncertain"
    return found


def main() -> int:
    """Run each command that has no result yet, draw the benchmark's figure, and return 1 if any failed."""
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/timings")
    folder.mkdir(parents=True, exist_ok=True)
    failed = []
    for name, command in commands().items():
        if (folder / f"{name}.txt").exists():
            continue
        program, *arguments = (word.format(root=ROOT) for word in shlex.split(command))
        started = time.perf_counter()
        words = [str(Path(sys.executable).with_name(program)), *arguments]
        result = subprocess.run(words, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        line = f"{name}: {time.perf_counter() - started:.0f} s{', failed' if result.returncode else ''}"
        print(line, flush=True)
        write_file(folder / f"{name}.{'failed' if result.returncode else 'txt'}", f"{command}\n{result.stdout}{line}\n")
        if result.returncode:
            failed.append(name)
    files = {name: folder / name / "benchmark.json" for name in PAPERS}
    if results := {name: json.loads(file.read_text()) for name, file in files.items() if file.exists()}:
        write_file(folder / "benchmark.png", png(error_against_time(results)))
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())

"""A surrogate of a program that reads and writes files.

python examples/external_program/train_tank.py       # or with overrides, such as data.runs=32 hparams=smoke
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import lilan

PROGRAM = Path(__file__).resolve().with_name("tank.py")


def simulate(p: dict[str, Any], times: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    with tempfile.TemporaryDirectory() as folder:  # runs are made side by side, so each needs files of its own
        settings = p | {"times": " ".join(map(str, times))}
        Path(folder, "input.txt").write_text("".join(f"{name} = {value}\n" for name, value in settings.items()))
        subprocess.run([sys.executable, PROGRAM], cwd=folder, check=True)
        table = np.genfromtxt(Path(folder, "output.csv"), delimiter=",", names=True)
    return table["time"], {"level": table["level"]}


problem = lilan.Simulator(
    simulate,
    inputs={"level": (1, 2), "hole": (2e-3, 8e-3), "shape": lilan.Choice("cylinder", "funnel")},
    times=np.linspace(0, 400, 101),
    units={"time": "s", "level": "m", "hole": "m2"},
    name="tank",
    timeout=60,
    version=PROGRAM.read_text(),  # so that any edit of the program makes new runs
)

if __name__ == "__main__":
    surrogate = lilan.fit(problem, overrides=["data.runs=64", *sys.argv[1:]])
    (seconds,) = surrogate.end_time({"level": 1.5, "hole": 4e-3, "shape": "cylinder"})
    print(f"A cylinder that is filled to 1.5 m drains in {seconds:.1f} s.")

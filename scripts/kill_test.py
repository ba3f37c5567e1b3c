"""Kill runs at random moments, resume each, and compare its weights with those of an uninterrupted run.

python scripts/kill_test.py [COUNT]
"""

import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file

SETTINGS = [
    "problem=robertson",
    "hparams=smoke",
    "data.train=512",
    "hparams.steps=400",
    "trainer.checkpoint_seconds=1",
]


def start(folder: Path) -> subprocess.Popen[bytes]:
    command = [str(Path(sys.executable).with_name("lilan")), "train", *SETTINGS, "resume=true"]
    folder.mkdir(exist_ok=True)
    return subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def weights(folder: Path) -> np.ndarray:
    (file,) = folder.glob("runs/*/surrogate.safetensors")
    return np.concatenate([array.ravel() for _, array in sorted(load_file(file).items())])


def stage(folder: Path) -> str:
    marks = {"reporting": "runs/*/surrogate.safetensors", "training": "data/*.h5", "generation": "data/*.parts"}
    return next((name for name, pattern in marks.items() if any(folder.glob(pattern))), "start-up")


def start_working(folder: Path) -> subprocess.Popen[bytes]:
    """Start a run, and return its process once the imports are over and generation has begun."""
    process = start(folder)
    while stage(folder) == "start-up" and process.poll() is None:
        time.sleep(0.02)
    return process


def main(count: int) -> int:
    """Kill and resume `count` runs, and return 1 if any ends with other weights than the uninterrupted one."""
    failures = 0
    with tempfile.TemporaryDirectory() as scratch:
        whole = Path(scratch, "whole")
        process = start_working(whole)
        began = time.monotonic()
        process.wait()
        length = time.monotonic() - began
        for index in range(count):
            folder, delay = Path(scratch, str(index)), random.Random(index).uniform(0, 0.85 * length)
            process = start_working(folder)
            time.sleep(delay)
            process.kill()
            killed_in = stage(folder) if process.wait() else "no stage, since it had finished"
            same = start(folder).wait() == 0 and np.array_equal(weights(folder), weights(whole))
            if not same:
                failures += 1
            print(f"killed after {delay:.1f} s, in {killed_in}: {'same weights' if same else 'FAILED'}", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 20))

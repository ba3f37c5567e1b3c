import csv
import dataclasses
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file

ROOT = Path(__file__).parents[1]
TOYS = Path(__file__).with_name("toys.py")
FIXTURES = Path(__file__).with_name("fixtures")
TOY_GAS = FIXTURES / "toy_gas.yaml"
MORE_KINDS = FIXTURES / "more_kinds.yaml"
HYDROGEN = ["problem=hydrogen", "task=step"]
QUICK = ["hparams=smoke", "hparams.steps=30", "logger=csv", "logger.report=false", "trainer.accelerator=cpu"]
REPORT = "logger.report=true"  # which takes longer to draw than a quick run does to train
CHAIN = ["problem=custom", f"problem.source={TOYS}:chain"]
WAVE = ["problem=custom", f"problem.source={TOYS}:wave"]
DIVERGES = "hparams.learning_rate=1e38"


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def start(*arguments, **options):
    """`lilan ARGUMENTS` in a process of its own."""
    command = [
        sys.executable,
        "-c",
        "import sys; from lilan.cli.main import main; sys.exit(main())",
        *map(str, arguments),
    ]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)


def finish(process, status=0):
    output = process.communicate(timeout=400)[0]
    assert process.returncode == status, output
    return output


def python(code, **options):
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300, **options)
    assert result.returncode == 0, result.stderr
    return result


def wait_for(condition, process):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.01)


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def weights(folder):
    return np.concatenate(
        [array.ravel() for _, array in sorted(load_file(Path(folder, "surrogate.safetensors")).items())]
    )


def training(overrides):
    """A run that is set up but not started."""
    from lilan.jobs.config import compose_settings
    from lilan.jobs.data import prepare_data
    from lilan.jobs.definition import define_job
    from lilan.jobs.tasks.choice import task_class

    settings = compose_settings(overrides)
    job = dataclasses.replace(define_job(settings), settings=settings)
    return task_class(settings)(job, prepare_data(settings), Path("last.ckpt"), Path("folds")).estimator.prepare()


def trained(overrides):
    """A finished `Training`, and the surrogate of its last weights after a trip through the file."""
    import lilan
    from lilan.saved.file import Metadata, write_surrogate

    run = training(overrides)
    run.run(lambda progress: None)
    model = run.model.eval()
    metadata = Metadata(
        architecture=model.architecture,
        scaling=model.scaling,
        input_names=[f"p{index}" for index in range(model.scaling.n_inputs)],
        state_names=[f"x{index}" for index in range(len(model.scaling.states))],
        times=run.data.val.times[0].tolist(),
    )
    arrays = {name: tensor.numpy() for name, tensor in model.network.state_dict().items()}
    write_surrogate(Path("trained.safetensors"), metadata, arrays)
    return run, lilan.load("trained.safetensors")


def assert_agree(found, expected, tolerance=3e-5):
    """To within `tolerance` of each state's largest value."""
    assert found.shape == expected.shape
    assert np.all(np.abs(found - expected) <= tolerance * np.abs(expected).max(axis=(0, 1)))


def box(count, seed=0):
    """Inputs of `robertson`."""
    return np.random.default_rng(seed).uniform([0.02, 1.5e7, 5e3], [0.06, 4.5e7, 1.5e4], (count, 3))


def run_example(name, *arguments):
    command = [sys.executable, ROOT / "examples" / f"{name}.py", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
    return result.stdout


def _thermo_entry(name, atoms, heat, enthalpy):
    row = [heat, 0, 0, 0, 0, enthalpy, 1.0] * 2
    lines = ["".join(f"{value:15.8E}" for value in row[first : first + 5]) for first in (0, 5, 10)]
    head = f"{name:24}{atoms:20}G{200:10.3f}{5000:10.3f}{1000:8.2f}"
    return "".join(f"{line:79}{number}\n" for number, line in enumerate([head, *lines], start=1))


def chemkin_thermo(species):
    entries = "".join(_thermo_entry(*entry) for entry in species)
    return f"THERMO ALL\n   200.000  1000.000  5000.000\n{entries}END\n"

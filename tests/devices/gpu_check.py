"""Check every task on a CUDA device, and time the main run on that device and on the CPU. `make test-gpu` runs this.

Each kind of job is trained briefly on the GPU and on the CPU, from the same seed. A job passes if all its steps ran
on the GPU, if it learned about as much as on the CPU, and if its saved module gives the same values and gradients on
both. The exit status is 1 if any check fails. Without a CUDA device, nothing is checked and the status is 0.
"""

import argparse
import faulthandler
import json
import logging
import os
import shlex
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from contextlib import chdir
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import lilan
from lilan.jobs.config import compose_settings
from lilan.jobs.data import prepare_data
from lilan.jobs.job import run_job
from lilan.scaling.fields import example_inputs
from lilan.surrogate.surrogate import metadata_of
from lilan.training.module import LearningModule
from lilan.training.precision import full_float32_precision

ROOT = Path(__file__).resolve().parents[2]
LIMIT_SECONDS = 460  # The whole check ends by then, which with Python's start is under eight minutes.
OVERHEAD_SECONDS = 45  # A main run may need this long beside its training, to start, test and write its report.
LOSS_RATIO = 2  # Rounding decides some of SOAP's bases, so the losses on two devices may differ by up to this factor.
MODULE_TOLERANCE = 1e-3  # This is relative to the largest value. It allows for float32 sums in another order.


def toy(source):
    return ["problem=custom", f"problem.source={ROOT / 'tests'}/{source}"]


BRIEF = ["hparams=smoke", "hparams.steps=24", "hparams.validations=2", "hparams.warmup_steps=0", "logger=csv"]
CUDA, CPU = "trainer.accelerator=cuda", "trainer.accelerator=cpu"
ODE, PDE, SIGNALS = toy("toys.py:chain"), toy("toys.py:wave"), toy("toy_signals.py:exchange")
MAIN_RUN = ["problem=cr", "variant=independent"]
BASELINES = ("node", "deeponet", "sulzer_buck_1", "sulzer_buck_2", "direct")
FITTED_DIRECTLY = ("gaussian_process", "polynomial")
JOBS = {
    "ODE": ODE,
    "ODE, independent variant": [*ODE, "variant=independent", "hparams.weight_decay=0.01"],
    "ODE, Adam and active sampling": [*ODE, "hparams.rounds=1", "hparams.optimizer=adam"],
    "ODE, front clock in float64": [*ODE, "hparams.front_clock=true", "trainer.precision=float64"],
    "ODE, report and TensorBoard": [*ODE, "test=true", "logger=tensorboard", "logger.report=true"],
    "PDE, patches": [*PDE, "symmetry.patch=5"],
    "PDE, phase": [*PDE, "symmetry.shift=phase"],
    **{f"baseline {name}": [*ODE, f"baseline={name}"] for name in BASELINES},
    "baseline custom": [*ODE, "baseline=custom", f"baseline.source={ROOT}/examples/own_network.py:Network"],
    "simulator, few runs": [*toy("toy_simulators.py:battery"), "data.runs=16", "data.folds=2"],
    "field on a mesh": [*toy("toy_meshes.py:problem"), "data.runs=24", "data.folds=2"],
    "signals, LiLaN": SIGNALS,
    "signals, oscillating modes": [*SIGNALS, "hparams.oscillating=0.5", "hparams.linear_paths=true"],
    "signals, GRU": [*SIGNALS, "baseline=gru"],
    "stepper": [*ODE, "task=step", "step.dt=[0.01,0.2]", "data.train=500", "data.val=100"],
}


def train(overrides):
    """Run one job. Return its metrics, what it saved, and the devices on which its steps ran in this process."""
    devices, training_step = set(), LearningModule.training_step

    def recording_step(module, batch):
        devices.add(str(batch.tensors[0].device))
        return training_step(module, batch)

    settings = compose_settings(overrides)
    with mock.patch.object(LearningModule, "training_step", recording_step):
        folder = run_job(settings)
    return folder.read_metrics(), lilan.load(folder.path, settings.baseline.own_network), sorted(devices)


def values_and_gradients(module, surrogate, device):
    """Evaluate a module on one device, and differentiate its result by the inputs and by each signal."""
    leaf = partial(torch.tensor, dtype=torch.float64, device=device, requires_grad=True)
    inputs = leaf(example_inputs(metadata_of(surrogate).scaling))
    signals = {name: leaf([1.0, 0.5, 1.5]) for name in surrogate.signal_names}
    times = torch.tensor(surrogate.times[:3], device=device)
    with full_float32_precision():
        states = module.to(device)(inputs, times, *([signals] if signals else []))
        gradients = torch.autograd.grad(states[:, 2, 0].sum(), [inputs, *signals.values()])
    return [tensor.detach().cpu().numpy() for tensor in (states, *gradients)]


def compare_module(module, surrogate, device):
    on_cpu, on_gpu = (values_and_gradients(module, surrogate, one) for one in ("cpu", device))
    for found, expected in zip(on_gpu, on_cpu, strict=True):
        assert np.isfinite(found).all(), "the module's values or gradients are not finite"
        np.testing.assert_allclose(found, expected, rtol=0, atol=MODULE_TOLERANCE * np.abs(expected).max())


def compare_losses(found, expected):
    ratio = found["val/loss"] / expected["val/loss"]
    assert found["best_step"] > 0, "training did not lower the validation loss"
    assert 1 / LOSS_RATIO < ratio < LOSS_RATIO, f"the validation loss is {ratio:.3g} times the reference's"
    return f"{ratio:.3f} times the reference's loss"


class Checks:
    """The checks, each of which raises if it fails. `common` holds the overrides that all their jobs share."""

    def __init__(self, common):
        self.common = common
        self.devices = []  # These are the GPUs, as torch names them. The first job that trains on one finds them.

    def all(self):
        found = {name: partial(self.job, overrides) for name, overrides in JOBS.items()}
        found |= {f"baseline {name}": partial(self.fitted_directly, name) for name in FITTED_DIRECTLY}
        found["SurrogateModule with a field"] = self.own_module
        found["resume, from GPU to CPU to GPU"] = self.resume
        found["two GPUs"] = self.two_gpus
        return found

    def on_gpu(self, overrides):
        metrics, saved, used = train([*self.common, *overrides, CUDA])
        assert len(used) == 1 and used != ["cpu"], f"the steps ran on {used}"
        kind = torch.device(used[0]).type
        self.devices = [f"{kind}:{index}" for index in range(torch.get_device_module(kind).device_count())]
        return metrics, saved

    def job(self, overrides):
        metrics, saved = self.on_gpu(overrides)
        if isinstance(saved, lilan.Surrogate):
            compare_module(saved.module, saved, self.devices[-1])
        reference = train([*self.common, *overrides, CPU, "test=false", "logger=csv", "logger.report=false"])[0]
        return compare_losses(metrics, reference)

    def fitted_directly(self, name):
        metrics, surrogate, _ = train([*self.common, *ODE, f"baseline={name}", CUDA])
        assert metrics["val/relative_error"] < 0.01, f"the validation error is {metrics['val/relative_error']:.3g}"
        compare_module(surrogate.module, surrogate, self.devices[-1])
        return "it is fitted on the CPU, and its module runs on the GPU"

    def own_module(self):
        _, source, runs, _ = JOBS["simulator, few runs"]
        data = lilan.SurrogateDataModule("custom", [*self.common, source, runs, "test=false"])
        module = lilan.SurrogateModule(data).eval()
        compare_module(module, module.save("own"), self.devices[-1])
        return "it agrees with the CPU"

    def resume(self):
        whole = [*ODE, "hparams.schedule=constant"]
        parts = [*whole, "run_dir=parts", "resume=true"]
        self.on_gpu([*parts, "hparams.steps=6"])
        assert train([*self.common, *parts, "hparams.steps=12", CPU])[2] == ["cpu"]
        return compare_losses(self.on_gpu(parts)[0], self.on_gpu(whole)[0])

    def two_gpus(self):
        if len(self.devices) < 2:
            return None
        return compare_losses(self.on_gpu([*ODE, "trainer=ddp"])[0], self.on_gpu(ODE)[0])


def time_main_run(overrides, deadline):
    """Run `train.py` on each device, and print its times. A run that would pass the deadline is cut short."""
    command = [sys.executable, ROOT / "train.py", *overrides]

    def run(*own):
        started = time.monotonic()
        done = subprocess.run([*command, *own], capture_output=True, text=True, timeout=deadline - started - 5)
        assert done.returncode == 0, done.stdout + done.stderr
        return time.monotonic() - started

    settings, errors = compose_settings(overrides), []
    planned = settings.hparams.total_steps(prepare_data(settings).count("train"))  # Neither time includes the data.
    print(f"        python train.py {shlex.join(overrides)}", flush=True)
    for name, accelerator, runs_left in (("GPU", CUDA, 2), ("CPU", CPU, 1)):
        allowed = max(1, int((deadline - time.monotonic()) / runs_left - OVERHEAD_SECONDS))
        seconds = run(accelerator, f"run_dir={name}", f"+trainer.max_time={{seconds:{allowed}}}")
        metrics = json.loads(Path(name, "metrics.json").read_text())
        steps, training, error = (metrics[key] for key in ("steps", "train_seconds", "test/relative_error"))
        line = f"{name}: {seconds:.0f} s in all, {training:.0f} s for {steps} steps, test relative error {error:.2e}"
        if steps < planned:
            line += f" (cut short; all {planned} steps would take about {training * planned / steps:.0f} s)"
        else:
            errors.append(error)
        print(f"        {line}", flush=True)
    if len(errors) < 2:
        return "the errors are not compared, because a run was cut short"
    assert errors[0] < LOSS_RATIO * errors[1], f"the error on the GPU is {errors[0] / errors[1]:.3g} times the CPU's"
    return f"{errors[0] / errors[1]:.2f} times the CPU's error"


def passes(name, check):
    """Run one check, and print its outcome. A check that returns None could not be made on this machine."""
    started = time.monotonic()
    try:
        remark = check()
    except Exception:
        print(f"FAILED  {name}\n{traceback.format_exc()}", flush=True)
        return False
    seconds = time.monotonic() - started
    print(f"ok      {name}: {remark} ({seconds:.0f} s)" if remark else f"skipped {name}", flush=True)
    return True


def main():
    deadline = time.monotonic() + LIMIT_SECONDS
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run only the checks whose names contain this text")
    parser.add_argument("--jobs", type=shlex.split, default=[], help="further overrides for the brief jobs")
    parser.add_argument("--main", type=shlex.split, default=MAIN_RUN, help="the overrides of the run that is timed")
    options = parser.parse_args()
    count = compose_settings([]).trainer.gpu_count
    if count == 0:
        print(f"No CUDA device is visible to torch {torch.__version__}, so nothing was checked.")
        return 0

    checks = Checks([*BRIEF, "logger.report=false", *options.jobs])
    named = checks.all() | {"main run": partial(time_main_run, options.main, deadline)}
    # The first job always runs, since it finds the devices.
    chosen = {name: check for name, check in named.items() if options.only in name or name == "ODE"}
    print(f"Checking lilan {lilan.__version__} with torch {torch.__version__} on {count} GPU(s).", flush=True)
    faulthandler.dump_traceback_later(LIMIT_SECONDS, exit=True)  # If a check hangs, this shows where, and exits with 1.
    os.environ["WANDB_MODE"] = "offline"
    logging.getLogger("lilan").setLevel(logging.ERROR)  # Jobs of so few steps rightly warn that they are inaccurate.
    with tempfile.TemporaryDirectory() as folder, chdir(folder), warnings.catch_warnings(action="ignore"):
        failed = [name for name, check in chosen.items() if not passes(name, check)]
    for device in checks.devices:
        print(f"{device} is {torch.get_device_module(device).get_device_name(device)}.")
    print(f"These checks failed: {'; '.join(failed)}." if failed else "No check failed.")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())

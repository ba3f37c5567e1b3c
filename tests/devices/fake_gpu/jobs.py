"""Runs jobs on the make-believe GPU and on the CPU in one process. It reads them as JSON, and writes results.json."""

import json
import sys
import traceback
from pathlib import Path

import numpy as np
import torch

import lilan
from lilan.jobs.config import compose_settings
from lilan.jobs.console import show_progress
from lilan.jobs.job import run_job
from lilan.scaling.fields import example_inputs
from lilan.training.module import LearningModule

devices, training_step = set(), LearningModule.training_step


def noting_the_device(module, batch):
    devices.add(str(batch.tensors[0].device))
    return training_step(module, batch)


def module_differs(surrogate):
    """On the second GPU, in its states or their gradient."""
    results = []
    for device in ("cpu", "xgpu:1"):
        inputs = torch.tensor(example_inputs(surrogate._metadata.scaling), device=device, requires_grad=True)
        arguments = [inputs, torch.tensor(surrogate.times[:3], device=device)]
        if surrogate.signal_names:
            arguments.append({name: torch.ones(3, device=device) for name in surrogate.signal_names})
        states = surrogate.module.to(device)(*arguments)
        states[:, 1, 0].sum().backward()
        results.append(np.append(states.detach().cpu(), inputs.grad.cpu()))
    return not np.allclose(*results, rtol=1e-3, atol=1e-5 * np.nanmax(np.abs(results[0])), equal_nan=True)


def outcome(overrides):
    devices.clear()
    try:
        settings = compose_settings(overrides)
        folder = run_job(settings)
        saved = lilan.load(folder.path, settings.baseline.own_network)
        differs = isinstance(saved, lilan.Surrogate) and module_differs(saved)
        return {"devices": sorted(devices), "module_differs": differs} | folder.read_metrics()
    except Exception:
        return {"failure": traceback.format_exc()}


if __name__ == "__main__":
    show_progress()
    LearningModule.training_step = noting_the_device
    results = {name: outcome(overrides) for name, overrides in json.load(sys.stdin).items()}
    Path("results.json").write_text(json.dumps(results))

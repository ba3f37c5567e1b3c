"""What a GPU's path does that can be checked on the CPU."""

import copy
import itertools
import re
import sys

import gpu_check
import pytest
import torch
from helpers import CHAIN, FIXTURES, WAVE, training

import lilan
from lilan.jobs.config import compose_settings
from lilan.training import devices, staging
from lilan.training.batched_soap import BatchedUpdate
from lilan.training.fused.soap import Options
from lilan.training.soap import SOAP


@pytest.mark.parametrize(
    ("given", "gpus"),
    [("2", (0, 1)), ("[2]", (2,)), ("[3,1]", (3, 1)), ("'0,2'", (0, 2)), ("-1", (0, 1, 2, 3)), ("auto", (0, 1, 2, 3))],
)
def test_devices_are_named_as_lightnings_are(given, gpus, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    trainer_config = compose_settings([f"trainer.devices={given}"]).trainer
    assert (devices.wanted_gpus(trainer_config), trainer_config.ranks) == (gpus, len(gpus))


@pytest.mark.parametrize("given", ["0", "[]", "[1,1]", "[-1]", "1.5", "all", "true"])
def test_impossible_devices_are_refused(given):
    with pytest.raises(lilan.InputError, match="a list of different GPUs"):
        compose_settings([f"trainer.devices={given}"])


def test_a_job_of_a_sweep_passes_over_a_gpu_that_is_held_or_full(monkeypatch, tmp_path):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(devices, "_fault", lambda gpu: "full" if gpu == 1 else None)
    monkeypatch.setenv(devices.LOCKS, str(tmp_path))
    trainer_config = compose_settings([]).trainer
    with devices.placed(trainer_config, False) as first, devices.placed(trainer_config, False) as second:
        assert (first.gpus, second.gpus) == ((0,), (2,))
    with devices.placed(trainer_config, False) as later:
        assert later.gpus == (0,)


def test_the_batched_update_is_soaps_own():
    torch.manual_seed(0)
    shapes = [[(2, 4, 5), (2, 1, 5)], [(1, 6, 1), (1, 1, 1)], [(3, 1, 4)], [(1, 4, 4)], [(1, 1, 600)], [(1,)]]
    blocks = [[torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in own] for own in shapes]
    others = copy.deepcopy(blocks)
    plain, batched = (SOAP(own, 0.01, weight_decay=0.1, refresh=7, eps=1e-6) for own in (blocks, others))
    options, states = Options(0.01, 0.95, 0.99, 0.1, 1e-6), [batched.state[block[0]] for block in others]
    pairs = list(zip(*(itertools.chain(*own) for own in (blocks, others)), strict=True))
    for step in range(30):
        for one, other in pairs:
            one.grad = other.grad = torch.randn_like(one)
        plain.step()
        if step < 10:
            batched.step()
            continue
        if step in (10, 20):
            update = BatchedUpdate(others, states)
        for state in states:
            state["count"] += 1
        with torch.no_grad():
            update(options, refreshes=step % 7 == 0)
    for one, other in pairs:
        torch.testing.assert_close(other, one, rtol=0, atol=1e-7)


@pytest.mark.parametrize(("problem", "resident"), [(CHAIN, True), (CHAIN, False), (WAVE, True)])
def test_staged_batches_are_the_drawn_ones(problem, resident, quick, monkeypatch):
    monkeypatch.setattr(staging, "MAX_STAGED", 4)
    monkeypatch.setattr(staging, "RESIDENT_BYTES", 10**9 * resident)
    data = training([*problem, *quick, "hparams.batch_size=23"]).data
    data.accumulation = 3
    staged = staging.Staging(data, torch.device("cpu")).batches(5, 1, 2, 20)
    for number, (found, drawn) in enumerate(zip(staged, itertools.islice(data.batches(5, 1, 2), 20), strict=True)):
        assert found.weight == drawn.weight and all(map(torch.equal, found.tensors, drawn.tensors))
        if number == 4:
            data.add(data.selection.sample[:9], 5)


def test_a_saved_grus_recurrent_layer_is_in_the_mode_that_cudnn_can_differentiate():
    module = lilan.load(FIXTURES / "v5" / "gru.safetensors").module
    assert [type(part) for part in module.eval().modules() if part.training] == [torch.nn.GRU]


def test_the_gpu_check_says_that_there_is_no_device(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.setattr(sys, "argv", ["gpu_check.py"])
    assert gpu_check.main() == 0
    assert re.fullmatch(r"No CUDA device .* nothing was checked\.\n", capsys.readouterr().out)

"""Training on two make-believe GPUs, which refuse what CUDA and NCCL refuse. docs/clusters.md says what that shows."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import torch
from gpu_check import BRIEF, CPU, CUDA, JOBS, SIGNALS
from helpers import CHAIN, ROOT, finish, metrics, start, table, wait_for

FAKE = Path(__file__).with_name("fake_gpu")
COMPARED = {"lilan": CHAIN, "rounds": JOBS["ODE, Adam and active sampling"], "signals": SIGNALS}  # with the CPU's

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux" or not shutil.which("g++"), reason="its back end needs Linux and g++"),
]


def on_fake_gpus(**variables):
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [FAKE, ROOT / "tests", ROOT]))} | variables


def run_script(name, *arguments, **options):
    command = [sys.executable, FAKE / f"{name}.py", *arguments]
    result = subprocess.run(command, env=on_fake_gpus(), capture_output=True, text=True, timeout=900, **options)
    assert result.returncode == 0, result.stderr
    return result


@pytest.fixture(scope="module")
def brief(quick):
    return [*quick, "test=false", "hparams.steps=24", "hparams.validations=2", "hparams.warmup_steps=0", CUDA]


@pytest.fixture(scope="module")
def results(brief, tmp_path_factory):
    resumed = [*CHAIN, "run_dir=parts", "resume=true", "hparams.schedule=constant"]
    jobs = COMPARED | {f"{name} on the cpu": [*own, CPU] for name, own in COMPARED.items()}
    jobs |= {
        "begun": [*resumed, "hparams.steps=6"],
        "resumed on the cpu": [*resumed, "hparams.steps=12", CPU],
        "resumed": resumed,
        "whole": [*CHAIN, "hparams.schedule=constant"],
        "diverges": [*CHAIN, "hparams.learning_rate=1e30", "hparams.validations=12"],
        "auto": [*CHAIN, "trainer.accelerator=auto"],
        "auto, unfused": [*CHAIN, "trainer.accelerator=auto", "trainer.fused=false"],
        "auto, wide": [*CHAIN, "trainer.accelerator=auto", "hparams.width=192"],
        "named": [*CHAIN, "trainer.accelerator=auto", "trainer.devices=[1]"],
        "absent": [*CHAIN, "trainer.devices=[2]"],
    }
    folder = tmp_path_factory.mktemp("fake_gpu")
    given = json.dumps({name: [*brief, *own] for name, own in jobs.items()})
    run = run_script("jobs", input=given, cwd=folder)
    return json.loads((folder / "results.json").read_text()) | {"printed": run.stdout + run.stderr}


def gpu_check(*arguments, **variables):
    command = [sys.executable, FAKE.with_name("gpu_check.py"), *arguments]
    return subprocess.run(command, env=on_fake_gpus(**variables), capture_output=True, text=True, timeout=900)


def test_the_gpu_check_passes_for_every_task_and_times_the_main_run(data_dir):
    small = shlex.join([*COMPARED["rounds"], *BRIEF, "logger.report=false", f"data_dir={data_dir}"])
    result = gpu_check("--jobs", f"test=false data_dir={data_dir}", "--main", small)
    assert result.returncode == 0, result.stdout + result.stderr
    passed = re.findall(r"^ok +(.*?):", result.stdout, re.MULTILINE)
    assert set(JOBS) | {"two GPUs", "main run"} < set(passed) and "skipped" not in result.stdout
    assert re.findall(r"(\w+): \d+ s in all, \d+ s for 24 steps", result.stdout) == ["GPU", "CPU"]


def test_the_gpu_check_fails_with_the_cause_if_the_gpu_cannot_be_used():
    result = gpu_check("--only", "stepper", XGPU_FULL="0")
    assert result.returncode == 1
    assert "out of memory" in result.stdout and "These checks failed: ODE; stepper." in result.stdout


@pytest.mark.parametrize("name", COMPARED)
def test_it_learns_what_the_cpu_does(results, name):
    """Adam's steps are the same. SOAP's bases for directions without a gradient are decided by rounding."""
    tolerance = 1e-3 if "hparams.optimizer=adam" in COMPARED[name] else 0.5
    assert results[name]["val/loss"] == pytest.approx(results[f"{name} on the cpu"]["val/loss"], rel=tolerance)


def test_a_run_resumes_from_one_kind_of_device_on_the_other_and_stops_if_it_diverges(results):
    assert [results[name]["devices"] for name in ("resumed on the cpu", "resumed")] == [["cpu"], ["xgpu:0"]]
    assert results["resumed"]["val/loss"] == pytest.approx(results["whole"]["val/loss"], rel=0.5)
    assert "Diverged" in results["diverges"]["failure"]


def test_auto_keeps_a_small_fused_network_on_the_cpu_and_named_devices_are_obeyed(results):
    found = [results[name]["devices"] for name in ("auto", "auto, unfused", "auto, wide", "named")]
    assert found == [["cpu"], ["xgpu:0"], ["xgpu:0"], ["xgpu:1"]]
    assert results["printed"].count("This network is small") == 1
    assert "there are 2 such devices" in results["absent"]["failure"]


def test_a_step_of_the_main_run_launches_few_kernels_and_seldom_waits(data_dir):
    few = ["data.train=8", "data.val=2", "data.test=2", "data.audit=0", "hparams.batch_size=16", f"data_dir={data_dir}"]
    counted = json.loads(run_script("count", "problem=cr", "variant=independent", *few).stdout.splitlines()[-1])
    assert 50 < counted["kernels"] <= 164 and 0 < counted["waits"] < 1 / 20


def test_two_ranks_learn_what_one_does_and_a_dead_one_ends_the_run(brief, results):
    same = [*COMPARED["rounds"], *brief, "trainer=ddp", "run_dir=run"]
    output = finish(start("train", *same, "trainer.devices=[1,0]", env=on_fake_gpus()))
    assert sorted(re.findall(r"trains on xgpu:(\d)", output)) == ["0", "1"]  # the ranks' lines may run together
    assert metrics("run")["val/loss"] == pytest.approx(results["rounds"]["val/loss"], rel=1e-3)

    endless = [*SIGNALS, *brief, "hparams.steps=100000", "hparams.validations=50000", "trainer.checkpoint_seconds=0"]
    first = start("train", *endless, "trainer=ddp", "trainer.accelerator=auto", "run_dir=dead", env=on_fake_gpus())
    wait_for(Path("dead/checkpoints/last.ckpt").exists, first)
    (second,) = [one for one in psutil.Process(first.pid).children() if "lilan.jobs.ranks" in one.cmdline()]
    second.send_signal(signal.SIGKILL)
    output = finish(first, 1)
    assert "xgpu:1" in output and "Traceback" not in output and output.count("error: rank 1 has ended") == 1
    assert torch.load("dead/checkpoints/last.ckpt", weights_only=True)["global_step"] > 0


def test_ranks_stop_with_the_reason_if_one_gpu_is_full(brief):
    command = ["train", *CHAIN, *brief, "trainer=ddp", "trainer.accelerator=auto"]
    output = finish(start(*command, env=on_fake_gpus(XGPU_FULL="1")), 1)
    (line,) = [line for line in output.splitlines() if "error" in line]
    assert "rank 1 cannot train on CUDA" in line and "GPU 1 (CUDA error: out of memory)" in line


MEETING = """
import os, time, lightning
class Meeting(lightning.Callback):
    '''Holds its device until another job has had the other, and fails if one shares it.'''
    def on_train_start(self, trainer, module):
        os.mkdir(f"held-{module.device.index}")
        open(f"seen-{module.device.index}", "w").close()
        deadline = time.monotonic() + 120
        while not os.path.exists(f"seen-{1 - module.device.index}") and time.monotonic() < deadline: time.sleep(0.05)
    def on_train_end(self, trainer, module):
        os.rmdir(f"held-{module.device.index}")
"""


def test_parallel_jobs_of_a_sweep_each_take_a_gpu_of_their_own(brief):
    Path("meeting.py").write_text(MEETING)
    parallel = [
        "seed=0,1,2",
        "hydra/launcher=joblib",
        "hydra.launcher.n_jobs=3",
        "+callbacks.one._target_=meeting.Meeting",
    ]
    output = finish(start("train", "-m", *CHAIN, *brief, *parallel, "run_dir=sweep", env=on_fake_gpus()))
    assert [row["status"] for row in table("sweep/ranking.csv")] == ["done"] * 3, output
    assert Path("seen-0").exists() and Path("seen-1").exists()

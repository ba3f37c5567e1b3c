"""srun's layouts through its environment variables, the sbatch scripts with mock commands, and a container's quota."""

import builtins
import io
import os
import subprocess
from pathlib import Path

import pytest
import torch
from helpers import ROOT

import lilan
from data_gen.base.processes import available_cores
from lilan.jobs.config import compose_settings
from lilan.training import cluster
from lilan.training.devices import check_early, wanted_gpus


@pytest.fixture
def step(monkeypatch):
    """Sets the variables of one of srun's tasks, which are named without SLURM_, and returns the trainer's settings."""

    def enter(overrides, **variables):
        given = {"JOB_ID": 4711, "NODELIST": "node[08-11]", "STEP_NUM_TASKS": 4, "PROCID": 0, "LOCALID": 0} | variables
        kept = {name: value for name, value in os.environ.items() if not name.startswith(("SLURM_", "MASTER_"))}
        monkeypatch.setattr(os, "environ", kept | {f"SLURM_{name}": str(value) for name, value in given.items()})
        return compose_settings(overrides.split()).trainer

    return enter


@pytest.mark.parametrize(
    ("nodes", "first"), [("node10", "node10"), ("node[09-10]", "node09"), ("node[09,11],other3", "node09")]
)
def test_ranks_meet_on_the_first_node_of_their_step(nodes, first, step):
    trainer_config = step("trainer.devices=4", STEP_NODELIST=nodes)
    assert cluster.environment(trainer_config).main_address == first
    os.environ.update(MASTER_ADDR="chosen", MASTER_PORT="2000")
    assert (cluster.environment(trainer_config).main_address, cluster.environment(trainer_config).main_port) == (
        "chosen",
        2000,
    )


def test_the_steps_of_neighbouring_jobs_meet_at_different_ports(step):
    trainer_config, ports = step("trainer.devices=4"), set()
    for job in range(9995, 10005):
        for number in range(20):
            os.environ.update(SLURM_JOB_ID=str(job), SLURM_STEP_ID=str(number))
            ports.add(cluster.environment(trainer_config).main_port)
    assert len(ports) == 200 and 1024 < min(ports) < max(ports) < 32768


@pytest.mark.parametrize("devices", ["2", "auto", "[0,1]"])
def test_a_task_that_sees_only_its_own_gpu_is_told_which_option_to_change(devices, step, monkeypatch):
    trainer_config = step(f"trainer.num_nodes=2 trainer.devices={devices}", STEP_NUM_NODES=2)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with pytest.raises(lilan.InputError, match="--gpus-per-node=2, and leave out --gpus-per-task"):
        check_early(trainer_config)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert wanted_gpus(trainer_config) == (0, 1)


def test_one_task_on_each_node_may_see_one_gpu(step, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    trainer_config = step("trainer.num_nodes=4", STEP_NUM_NODES=4, STEP_TASKS_PER_NODE="1(x4)")
    assert (wanted_gpus(trainer_config), cluster.outside_launcher(trainer_config)) == ((0,), "srun")


def test_a_node_with_more_tasks_than_devices_is_refused(step):
    two_by_two = "trainer.num_nodes=2 trainer.devices=2"
    assert cluster.outside_launcher(step(two_by_two, STEP_TASKS_PER_NODE="2(x2)")) == "srun"
    with pytest.raises(lilan.InputError, match=r"3 tasks on one node.*--ntasks-per-node=2"):
        cluster.outside_launcher(step(two_by_two, STEP_TASKS_PER_NODE="1,3"))


@pytest.mark.parametrize(
    ("visible", "variables", "cores"), [(8, {"CPUS_PER_TASK": 8}, 8), (32, {"CPUS_PER_TASK": 8}, 8), (8, {}, 2)]
)
def test_a_rank_uses_all_the_cores_that_srun_gave_it(visible, variables, cores, step, monkeypatch):
    monkeypatch.setattr(cluster, "available_cores", lambda: visible)
    assert cluster.cores_per_rank(step("trainer.devices=4", **variables)) == cores


def sbatch(script, *overrides, **variables):
    """Run a script as SLURM would, with an srun and a lilan that print their arguments."""
    Path(".venv/bin").mkdir(parents=True, exist_ok=True)
    for mock in (Path("srun"), Path(".venv/bin/lilan")):
        mock.write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
        mock.chmod(0o755)
    own = {"PATH": f"{os.getcwd()}:{os.environ['PATH']}"} | {name: str(value) for name, value in variables.items()}
    return subprocess.run(["bash", ROOT / "scripts" / script, *overrides], env=own, capture_output=True, text=True)


def array_task(task, tasks, **variables):
    array = {"SLURM_ARRAY_TASK_ID": task, "SLURM_ARRAY_TASK_COUNT": len(tasks), "SLURM_ARRAY_TASK_MAX": max(tasks)}
    return sbatch("generate_array.sbatch", "problem=cr", **array, **variables)


@pytest.mark.parametrize(
    ("tasks", "variables", "shard"),
    [
        (range(16), {}, "3/16"),
        ([3], {}, "3/16"),
        ([3, 7, 8, 12], {}, "3/16"),
        (range(4), {}, "3/16"),
        (range(40), {}, "3/40"),
        ([3, 33], {"LILAN_SHARDS": 40}, "3/40"),
        (range(4), {"LILAN_SHARDS": 4}, "3/4"),
    ],
)
def test_a_task_of_an_array_keeps_its_shard_when_it_is_submitted_again(tasks, variables, shard):
    assert array_task(3, tasks, **variables).stdout.split() == ["generate", f"data.shard={shard}", "problem=cr"]


def test_a_part_of_a_larger_array_is_refused_without_its_number_of_shards():
    result = array_task(3, [3, 33])
    assert (result.returncode, result.stdout) == (1, "") and "LILAN_SHARDS" in result.stderr


def test_the_training_script_passes_its_cores_to_srun_and_keeps_its_folder():
    job = {"SLURM_NNODES": 2, "SLURM_NTASKS_PER_NODE": 4, "SLURM_CPUS_PER_TASK": 6}
    first, again, other = (
        sbatch("train_multinode.sbatch", seed, **job, SLURM_JOB_ID=number).stdout.split()
        for number, seed in enumerate(["seed=0", "seed=0", "seed=1"])
    )
    assert {"--kill-on-bad-exit=1", "--cpus-per-task=6"} == set(first[: first.index(".venv/bin/lilan")])
    assert first == again and first[:-1] != other[:-1]


@pytest.mark.parametrize(
    ("quota", "threads", "cores"), [("max", "", 48), ("400000", "", 4), ("50000", "", 1), ("400000", "2", 2)]
)
def test_a_containers_cpu_quota_limits_the_cores(quota, threads, cores, monkeypatch):
    available_cores()  # It imports what it needs before `open` is replaced.
    file, exists, real_open = "/sys/fs/cgroup/cpu.max", os.path.exists, open

    def mock_open(path, *arguments, **options):
        return io.StringIO(f"{quota} 100000\n") if path == file else real_open(path, *arguments, **options)

    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(48)), raising=False)
    monkeypatch.setattr(os.path, "exists", lambda path: path == file or exists(path))
    monkeypatch.setattr(builtins, "open", mock_open)
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    assert available_cores() == cores

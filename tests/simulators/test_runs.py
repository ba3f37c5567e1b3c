"""Making a simulator's runs: workers, failures, and what is kept."""

import json
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
import toy_simulators
from helpers import finish, start, wait_for
from toy_simulators import TIMES, decay, decays, unreliable

import lilan
from data_gen.base.errors import SimulatorFailed
from data_gen.sets.dataset import DataSet
from data_gen.simulators.generate import SimulatorSource
from data_gen.simulators.running import executor_of

DECAYS = ["problem=custom", f"problem.source={toy_simulators.__file__}:decays"]


def made(problem, runs, workers=2):
    """The checks of stored runs are left out, so that each call is a run of the budget."""
    return SimulatorSource(problem, runs, "sobol", 0, True, Path("data"), checks=False).generate(workers)


def calls():
    return Path("calls").read_text().split()


def assert_decays(data, count):
    runs = data.read("train")
    assert len(runs) == count
    assert np.array_equal(runs.states[:, :, 0], np.exp(-runs.inputs[:, :1] * TIMES))


def is_gone(pid):
    for _ in range(100):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.05)
    return False


def test_a_larger_budget_reuses_every_run_and_a_worker_builds_its_model_once():
    assert_decays(made(decays, 10), 10)
    assert [file.read_text() for file in Path().glob("built-*")] == ["x", "x"]
    assert_decays(made(decays, 16), 16)
    assert_decays(made(decays, 6), 6)
    assert len(calls()) == len(set(calls())) == 16


def test_an_edit_or_a_version_makes_new_runs_and_a_unit_or_a_timeout_does_not():
    def scaled(factor, **options):
        return made(lilan.Simulator(lambda p, t: factor * decay(p, t), {"k": (0.5, 2)}, TIMES, **options), 4, 1)

    assert scaled(1).read("train").states.max() == 1
    assert scaled(1, units={"y1": "V"}, timeout=50).header.units == {"y1": "V"}
    assert len(calls()) == 4
    assert scaled(2).read("train").states.max() == 2
    scaled(2, version="b")
    assert len(calls()) == 12


def test_the_default_budget_follows_the_cost_and_is_said(monkeypatch, caplog):
    monkeypatch.setattr("data_gen.simulators.generate.DEFAULT_SECONDS", 1e-9)
    with caplog.at_level("INFO", "lilan"):
        assert_decays(made(decays, None), 32)
    assert "data.runs is 32" in caplog.text
    assert len(calls()) == 32


def test_every_kind_of_failure_is_logged_and_skipped(caplog):
    faults = ["raises", "crashes", "hangs", "is short", "is wide", "is huge"]
    fault = lilan.Choice(*faults, *(f"fine {number}" for number in range(10)))
    data = made(lilan.Simulator(unreliable, {"k": (0.5, 2), "fault": fault}, TIMES, timeout=2), 16)
    assert_decays(data, 10)
    assert data.header.origin["failures"] == {"raised": 1, "crashed": 1, "timed out": 1, "nonsense": 3}
    assert sorted(position for _, position in data.header.failed) == list(range(6))
    assert all(f"fault={name!r}" in caplog.text for name in faults)
    assert "by SIGKILL" in caplog.text
    assert is_gone(int(Path("children").read_text()))
    stored = [json.loads(file.read_text()) for file in Path("data").glob("*/failed-*.json")]
    (raised,) = [one for one in stored if one["values"]["fault"] == "raises"]
    assert 'raise KeyError("no such table")' in raised["failure"]["traceback"]


def test_if_the_first_runs_all_fail_it_stops_with_the_users_traceback_and_tries_again_later():
    def needs_a_file(p, times):
        return float(Path("table.txt").read_text()) * np.exp(-p["k"] * times)

    problem = lilan.Simulator(needs_a_file, {"k": (0.5, 2)}, TIMES)
    with pytest.raises(SimulatorFailed, match=r"(?s)first 8 runs.*in needs_a_file.*FileNotFoundError"):
        made(problem, 500, workers=1)
    assert len(list(Path("data").glob("*/failed-*"))) == 8
    Path("table.txt").write_text("1")
    assert_decays(made(problem, 10), 10)


@pytest.mark.skipif(sys.platform != "linux", reason="only there is a worker forked")
def test_a_function_that_cannot_be_pickled_runs_here_and_is_refused_for_an_executor():
    lock = threading.Lock()

    def locks(p, times):
        with lock:
            return np.exp(-p["k"] * times)

    problem = lilan.Simulator(locks, {"k": (0.5, 2)}, TIMES)
    assert_decays(made(problem, 6), 6)
    with ThreadPoolExecutor(1) as executor, pytest.raises(lilan.InputError, match=r"functools\.cache"):
        made(problem.on(executor), 8)


def test_a_script_needs_no_main_guard_and_its_workers_die_with_it():
    Path("script.py").write_text(f"""
import functools, os, sys, time
from pathlib import Path
import numpy as np
import lilan
from data_gen.simulators.generate import SimulatorSource

@functools.cache
def rate():
    return 1.0

def simulate(p, times):
    with open("calls", "a") as file:
        file.write(f"{{os.getpid()}}\\n")
    time.sleep(0.1)
    return np.exp(-rate() * p["k"] * times)

problem = lilan.Simulator(simulate, {{"k": (0.5, 2)}}, {TIMES.tolist()})
SimulatorSource(problem, 24, "sobol", 0, True, Path("data"), checks=False).generate(2, Path("all.h5"))
""")
    process = subprocess.Popen([sys.executable, "script.py"], stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    wait_for(lambda: len(list(Path().glob("data/*/run-*"))) >= 6, process)
    process.kill()
    process.wait()
    assert all(map(is_gone, set(map(int, calls()))))
    stored, begun = len(list(Path().glob("data/*/run-*"))), len(calls())
    subprocess.run([sys.executable, "script.py"], check=True)
    assert len(calls()) - begun == 24 - stored
    assert_decays(DataSet(Path("all.h5")), 24)


def test_shards_make_each_run_once(cli, refused):
    assert "data.runs" in refused("generate", *DECAYS, "data.shard=0/2")
    assert "whole budget" in refused("generate", *DECAYS, "data.train=64")
    assert "data.train" in refused("generate", "problem=robertson", "data.runs=64")
    for shard in ("0/2", "1/2"):
        cli("generate", *DECAYS, "data.runs=9", f"data.shard={shard}", "data.audit=0")
    cli("generate", *DECAYS, "data.runs=9", "data.path=all.h5", "data.audit=0")
    assert_decays(DataSet(Path("all.h5")), 9)
    assert len(calls()) == 9


@pytest.mark.slow
def test_ctrl_c_ends_the_runs_under_way_and_counts_none_as_failed(monkeypatch):
    monkeypatch.setenv("TOY_SECONDS", "600")
    # A test run in the background would hand its deafness to Ctrl-C on.
    process = start("generate", *DECAYS, "data.runs=8", preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    wait_for(Path("calls").exists, process)
    process.send_signal(signal.SIGINT)
    assert "interrupted" in finish(process, 130)
    assert all(is_gone(int(file.name.removeprefix("built-"))) for file in Path().glob("built-*"))
    assert not list(Path("data").glob("*/failed-*"))


@pytest.mark.slow
def test_a_dask_cluster_makes_the_runs_and_survives_their_crashes():
    from distributed import Client, LocalCluster

    fault = lilan.Choice("crashes", "a", "b", "c")
    problem = lilan.Simulator(unreliable, {"k": (0.5, 2), "fault": fault}, TIMES)
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        workers = set(client.scheduler_info()["workers"])
        assert_decays(made(problem.on(executor_of(client)), 12), 9)
        assert set(client.scheduler_info()["workers"]) == workers
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) == 12


def test_mistakes_in_a_simulator_are_refused_or_named():
    with pytest.raises(lilan.InputError, match=r"lilan\.Choice\(False, True\)"):
        lilan.Simulator(decay, {"k": (False, True)}, TIMES)
    with pytest.raises(lilan.InputError, match="timeout"):
        lilan.Simulator(decay, {"k": (1, 2)}, TIMES, timeout=0)
    with pytest.warns(UserWarning, match=r"lilan\.Choice\(range\(1, 4\)\)"):
        lilan.Simulator(lambda p, t: t ** int(p["n"]), {"n": (1, 3)}, TIMES)
    with pytest.raises(lilan.InputError, match="no equation"):
        lilan.Solver(decays)
    with pytest.raises(lilan.InputError, match="executor is a int"):
        lilan.fit(decays, executor=4)

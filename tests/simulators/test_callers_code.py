"""Every run of a job comes from the code and the settings that the caller held when the job started."""

import importlib
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from toy_simulators import TIMES, decays

import lilan
from data_gen.simulators.running import stop_idle_workers
from data_gen.simulators.worker import Worker

ON_LINUX = pytest.mark.skipif(sys.platform != "linux", reason="only there is a worker forked")
MODEL = """
import os, tempfile, threading, time
import numpy as np

GAIN, SETTINGS, TABLE = 1.0, {"gain": 1.0}, np.ones(3)
STARTED, SCRATCH, LOCK, RNG = time.time(), tempfile.mkdtemp(dir="."), threading.Lock(), np.random.default_rng()
CURVE = np.poly1d([1.0])
_factor = 1.0

class Law:
    _gain = 1.0

def set_factor(value):
    global _factor
    _factor = value

def rate():
    return 1.0

def simulate(p, times):
    import late

    with LOCK:
        gain = GAIN * SETTINGS["gain"] * TABLE[1] * CURVE(0) * _factor * Law._gain * rate() * late.gain()
    gain *= float(os.environ.get("TOY_GAIN", 1)) + 0 * STARTED * RNG.random()
    return {"y": gain + 0 * times, "scratch": hash(SCRATCH.encode()) % 1e9 + 0 * times}
"""


@pytest.fixture
def model(monkeypatch):
    """A module of the user's, which imports a second one only when it runs."""
    Path("my_model.py").write_text(MODEL)
    Path("late.py").write_text("GAIN = 1.0\ndef gain():\n    return GAIN\n")
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr("data_gen.simulators.snapshot._needs_fork", set())
    yield importlib.import_module("my_model")
    stop_idle_workers()
    for name in ("my_model", "late"):
        sys.modules.pop(name, None)


def problem_of(function, executor=None):
    return lilan.Simulator(function, {"k": (1, 2)}, TIMES).on(executor)


def gain_in_a_worker(problem, program=None):
    ((_, outcome),) = problem.outcomes({0: problem.call(np.ones(1), TIMES)}, 1, program)
    assert outcome.failure is None
    return outcome.result.states[0, 0]


def set_portable_values(model, monkeypatch):
    model.GAIN, model.SETTINGS["gain"], model.TABLE[1] = 2.0, 3.0, 5.0
    importlib.import_module("late").GAIN = 7.0
    monkeypatch.setenv("TOY_GAIN", "11")
    return 2 * 3 * 5 * 7 * 11


def test_plain_values_that_were_set_at_run_time_are_sent_to_fresh_workers(model, monkeypatch):
    problem = problem_of(model.simulate)
    assert gain_in_a_worker(problem) == 1
    expected = set_portable_values(model, monkeypatch)
    assert gain_in_a_worker(problem) == expected
    assert problem.program().inherited is None


@ON_LINUX
def test_a_changed_class_or_a_value_set_through_the_modules_own_function_is_inherited(model):
    model.Law._gain = 2.0
    model.set_factor(3.0)
    assert gain_in_a_worker(problem_of(model.simulate)) == 6


def test_an_executor_gets_the_callers_objects_or_the_job_stops(model, monkeypatch):
    expected = set_portable_values(model, monkeypatch) * 13 * 17 * 19
    model.CURVE, model.rate = np.poly1d([13.0]), lambda: 17.0
    model.set_factor(19.0)
    with ThreadPoolExecutor(1) as executor:
        problem = problem_of(model.simulate, executor)
        program = problem.program()
        monkeypatch.delenv("TOY_GAIN")  # The executor's own process does not have it.
        assert gain_in_a_worker(problem, program) == expected
        model.Law._gain = 2.0
        with pytest.raises(lilan.InputError, match=r"my_model\.Law in this process is not what a worker gets"):
            gain_in_a_worker(problem)


def test_a_scripts_function_changes_the_dict_that_the_workers_module_reads(model):
    settings, simulate = model.SETTINGS, model.simulate

    def with_gain(p, times):
        settings["gain"] = 4.0
        return simulate(p, times)

    assert gain_in_a_worker(problem_of(with_gain)) == 4


def test_a_file_that_is_saved_during_the_job_does_not_reach_later_workers(model):
    problem = problem_of(model.simulate)
    program = problem.program()
    stop_idle_workers()
    Path("my_model.py").write_text(MODEL.replace("return 1.0", "return 5.0"))
    Path("late.py").write_text("def gain(:\n")
    assert gain_in_a_worker(problem, program) == 1


@ON_LINUX
def test_a_file_that_was_saved_since_its_import_is_not_what_runs(model):
    Path("my_model.py").write_text(MODEL.replace("return 1.0", "return 5.0"))
    assert gain_in_a_worker(problem_of(model.simulate)) == 1
    with ThreadPoolExecutor(1) as executor, pytest.raises(lilan.InputError, match=r"my_model\.rate .* Reload"):
        gain_in_a_worker(problem_of(model.simulate, executor))


def test_the_job_stops_if_a_file_that_a_module_reads_on_import_is_edited(model):
    Path("gain.txt").write_text("2")
    Path("late.py").write_text("GAIN = float(open('gain.txt').read())\ndef gain():\n    return GAIN\n")
    importlib.import_module("late")
    problem = problem_of(model.simulate)
    program = problem.program()
    stop_idle_workers()
    Path("gain.txt").write_text("3")
    with pytest.raises(lilan.InputError, match=r"another value of late\.GAIN"):
        gain_in_a_worker(problem, program)


def test_each_worker_keeps_the_scratch_folder_that_its_own_import_made(model):
    def scratch(p, times):
        Path("folder").write_text(model.SCRATCH)
        return times

    gain_in_a_worker(problem_of(scratch))
    assert Path(Path("folder").read_text()).is_dir()
    assert Path("folder").read_text() != model.SCRATCH


def test_an_interrupted_worker_is_stopped_and_a_stale_answer_is_refused(monkeypatch):
    calls = [decays.call(np.array([k]), TIMES) for k in (1.0, 2.0)]
    worker = Worker(decays.program())
    worker.load()
    worker.connection.send(calls[0])  # This is the call whose answer an interrupt would leave unread.
    with pytest.raises(RuntimeError, match="answered with the result of"):
        worker.run(calls[1], None)
    assert not worker.is_alive

    monkeypatch.setenv("TOY_SECONDS", "600")
    worker = Worker(decays.program())
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
            worker.run(calls[0], None)
    finally:
        signal.signal(signal.SIGINT, earlier)
        stop_idle_workers()
    assert not worker.is_alive

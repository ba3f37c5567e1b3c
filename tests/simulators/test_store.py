"""No run is made twice: stored runs answer later requests, and fill the designs of other boxes."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import wait_for
from scipy.spatial.distance import pdist

import lilan
from data_gen.simulators.generate import SimulatorSource

pytestmark = pytest.mark.slow

TIMES = np.linspace(0, 3, 12)
BOX = {"k": (0.5, 2), "a": (1, 2)}


def simulate(p, times, signals=None):
    with open("calls", "a") as file:
        file.write("x")
    if p["k"] > 5:
        raise ValueError("too fast")
    gain = float(Path("gain").read_text()) if Path("gain").exists() else 1
    level = gain * p["a"] * np.exp(-p["k"] * times * {"slow": 1, "fast": 2}[p.get("kind", "slow")])
    return {"y": level + signals["u"] if signals else level}


def count_calls():
    """Return the number of runs since this was last called."""
    count = len(Path("calls").read_text()) if Path("calls").exists() else 0
    Path("calls").write_text("")
    return count


def source_of(runs=None, seed=0, checks=False, signals=None, **box):
    problem = lilan.Simulator(simulate, BOX | box, TIMES, signals=signals).giving({"y": ()})
    return SimulatorSource(problem, runs, "sobol", seed, True, Path("data"), checks)


def design(runs, **options):
    return source_of(runs, **options).generate(1).read("train")


def exact(inputs, times=TIMES):
    return inputs[:, 1:2] * np.exp(-inputs[:, :1] * times)


def test_a_changed_range_reuses_the_runs_inside_it_and_fills_the_rest_evenly():
    first = design(32)
    assert count_calls() == 32
    wide = design(64, k=(0.5, 3.5))
    assert count_calls() == 32
    assert set(first.inputs[:, 0]) < set(wide.inputs[:, 0])
    assert np.allclose(wide.states[:, :, 0], exact(wide.inputs))
    assert all(abs(np.sum(fold[:, 0] > 2) - 8) <= 1 for fold in np.split(wide.inputs, 4))

    narrow = design(32, k=(1, 2))
    inside = first.inputs[first.inputs[:, 0] >= 1, 0]
    assert set(inside) < set(narrow.inputs[:, 0])
    assert count_calls() == 32 - len(inside)
    assert np.histogram2d(*narrow.inputs.T, 2, [(1, 2), (1, 2)])[0].min() >= 6

    assert np.sum(design(32, k=(0.5, 3.5), a=(1, 2.001)).inputs[:, 0] > 2) in range(13, 20)
    assert count_calls() <= 1
    design(8, seed=1)  # Another seed asks for independent runs.
    assert count_calls() == 8


def test_choices_are_matched_by_value_and_failures_are_reused_until_deleted():
    old = source_of(16, kind=lilan.Choice("fast"), k=(0.5, 4.9), a=(1, 2)).generate(1)
    source_of(16, kind=lilan.Choice("fast"), k=(0.7, 6.9)).generate(1)
    count_calls()
    source = source_of(32, kind=lilan.Choice("slow", "fast"), k=(0.7, 6.9))
    data = source.generate(1)
    assert count_calls() == 16
    runs = data.read("train")
    assert np.allclose(runs.states[:, :, 0], exact(runs.inputs, (1 + runs.inputs[:, 2:]) * TIMES))
    assert len(old.header.failed) == 0 < len(data.header.failed)
    for file in source.store.folder.glob("failed-*"):
        file.unlink()
    source_of(32, kind=lilan.Choice("slow", "fast"), k=(0.7, 6.9)).generate(1)
    assert count_calls() > sum(kind == 0 for *_, kind in data.header.failed)  # The others were another box's.


def test_runs_of_another_box_are_checked_before_they_are_reused():
    design(8, checks=True)
    Path("gain").write_text("2")
    runs = design(8, checks=True, k=(0.5, 2.1))
    assert np.allclose(runs.states[:, :, 0], 2 * exact(runs.inputs))


def test_a_store_of_an_earlier_lilan_is_reused_for_another_box_and_a_later_format_is_refused():
    design(16)
    (description,) = Path("data").glob("*.runs/store.json")
    content = json.loads(description.read_text())
    description.unlink()
    count_calls()
    design(16, k=(0.5, 2.001))
    assert count_calls() <= 1
    description.write_text(json.dumps(content | {"format_version": 2}))
    with pytest.raises(lilan.InputError, match="Upgrade lilan"):
        design(16)


def test_shards_agree_on_the_runs_that_are_left_to_make():
    design(8)
    count_calls()
    for shard in range(2):
        source_of(16, k=(0.5, 3.5)).generate_shard(shard, 2, 1)
    assert len(np.unique(design(16, k=(0.5, 3.5)).inputs, axis=0)) == 16
    assert count_calls() == 8


def test_histories_are_reused_for_another_box_and_looked_up():
    signals = {"u": (0, 1)}
    design(8, signals=signals)
    count_calls()
    source = source_of(8, signals=signals, k=(0.5, 2.001), checks=True)
    runs = source.generate(1).read("train")
    assert count_calls() == 2  # One repeat, which must have had the stored history, and the check for noise.
    assert np.array_equal(source.solve(runs.inputs, 1, runs.times, runs.signals).states, runs.states)
    assert count_calls() == 0
    for expected in (8, 0):
        found = source.solve(runs.inputs, 1, runs.times, runs.signals + 1)
        assert count_calls() == expected
        assert np.allclose(found.states, runs.states + 1)


def test_a_request_is_answered_by_any_stored_run_that_has_its_times():
    trained, source, times = design(8), source_of(), np.array([0.123, 1.5])
    count_calls()
    inputs = np.array([trained.inputs[3], [1, 1], [1, 1], [6, 1]])
    assert source.count_missing(inputs) == 2
    for own, expected in ((TIMES, 2), (TIMES, 0), (times, 3), (times, 0), (TIMES[2:4], 0)):
        found = source.solve(inputs, 1, own).states[:, :, 0]
        assert count_calls() == expected
        assert np.allclose(found[:3], exact(inputs[:3], own))
        assert np.isnan(found[3]).all()
    assert source.runs_made == 5
    assert source_of(k=(0.1, 9)).count_missing(inputs) == 0


def test_a_request_notices_a_change_that_the_fingerprint_misses():
    class Law:
        _gain = 1

    problem = lilan.Simulator(lambda p, t: {"y": Law._gain * p["k"] + 0 * t}, {"k": (1, 2)}, TIMES).giving({"y": ()})
    for Law._gain in (1, 3, 1):
        source = SimulatorSource(problem, None, "sobol", 0, True, Path("data"))
        assert source.solve(np.array([[1.5]]), 1).states[0, 0, 0] == 1.5 * Law._gain


def test_requested_runs_join_a_later_design_only_where_they_are_spread_out():
    rng, source = np.random.default_rng(0), source_of()
    cluster = 1.5 + 0.002 * rng.normal(size=(24, 2))
    source.solve(cluster, 1, np.array([0.123]))
    runs = design(16, k=(0.5, 2.1))
    assert np.isin(runs.inputs[:, 0], cluster).sum() <= 1
    assert pdist(runs.inputs).min() > 0.02
    count_calls()
    close = design(16, k=(1.496, 1.504), a=(1.496, 1.504))
    assert count_calls() <= 10
    assert np.array_equal(close.times, np.tile(TIMES, (16, 1)))
    assert np.allclose(close.states[:, :, 0], exact(close.inputs))


def test_tolerance_and_the_benchmark_use_the_store_of_the_training_run(cli, monkeypatch):
    Path("model.py").write_text(
        "import numpy as np, lilan\n"
        f"def simulate(p, t):\n    open({str(Path('calls').absolute())!r}, 'a').write('x')\n"
        "    return np.exp(-p['k'] * t)\n"
        "problem = lilan.Simulator(simulate, {'k': (0.5, 2)}, np.linspace(0, 3, 12))\n"
    )
    options = ["baseline=gaussian_process", "data.runs=16", "data_dir=kept", "logger=csv", "logger.report=false"]
    cli("train", "problem=custom", "problem.source=model.py:problem", *options, "run_dir=run")
    Path("elsewhere").mkdir()
    Path("elsewhere/rows.csv").write_text("k\n0.7\n1.1\n")
    given, counts = ["--problem", "../model.py:problem"], []
    for _ in range(2):
        count_calls()
        with monkeypatch.context() as patch:
            patch.chdir("elsewhere")
            cli("predict", "../run", "rows.csv", "-o", "out.csv", "--overwrite", "--tolerance", 0, *given)
            cli("benchmark", "../run", "--trajectories", 10, *given)
        counts.append(count_calls())
    assert counts == [2 + 9, 0]
    assert not Path("elsewhere/data").exists()
    shutil.rmtree("kept")
    Path("data").write_text("This file is in the way of the default folder.")
    assert "are not stored" in cli("benchmark", "run", "--trajectories", 10, "--problem", "model.py:problem")


def test_a_killed_request_loses_only_the_run_under_way():
    Path("script.py").write_text("""
import time
from pathlib import Path
import numpy as np
import lilan
from data_gen.simulators.generate import SimulatorSource

def simulate(p, times):
    with open("calls", "a") as file:
        file.write("x")
    time.sleep(0.1)
    return {"y": p["k"] * times}

problem = lilan.Simulator(simulate, {"k": (0.5, 2)}, [0, 1]).giving({"y": ()})
SimulatorSource(problem, None, "sobol", 0, True, Path("data")).solve(np.linspace(1, 2, 12)[:, None], 1)
""")
    process = subprocess.Popen([sys.executable, "script.py"], stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    wait_for(lambda: len(list(Path().glob("data/*/requested/run-*"))) >= 3, process)
    process.kill()
    process.wait()
    subprocess.run([sys.executable, "script.py"], check=True)
    assert count_calls() <= 12 + 2  # The next run may have begun while the last one was being written.

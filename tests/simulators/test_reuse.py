"""Stored runs are reused only if the simulator still gives them, and its times are checked once."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import FIXTURES

import lilan
from data_gen.simulators.calls import Outcome, outcome_of
from data_gen.simulators.generate import UNRESOLVED, SimulatorSource
from data_gen.simulators.repeats import RepeatCheck, StoredRun
from data_gen.simulators.resolution import refined_times, worst_miss

TIMES = np.linspace(0, 3, 20)


def simulator():
    """Its gain is in a file, so no reading of its code can see an edit."""

    def simulate(p, times):
        with open("calls", "a") as file:
            file.write("x")
        with open("gain") as file:
            return {"y": float(file.read()) * np.exp(-p["k"] * times)}

    return lilan.Simulator(simulate, {"k": (0.5, 2)}, TIMES)


def source_with(gain, runs=4, checks=True):
    Path("gain").write_text(str(gain))
    Path("calls").write_text("")
    return SimulatorSource(simulator(), runs, "sobol", 0, True, Path("data"), checks)


def gains_and_calls(gain, **options):
    data = source_with(gain, **options).generate(1)
    return set(data.read("train").states[:, 0, 0]), len(Path("calls").read_text())


def test_an_unseen_edit_makes_new_runs_and_undoing_it_finds_the_old_ones(caplog):
    caplog.set_level("INFO", "lilan")
    assert gains_and_calls(2) == ({2}, 4 + 1)  # One further run checks the times.
    assert gains_and_calls(2, runs=6) == ({2}, 1 + 2)
    assert "a repeat of one gave the same result" in caplog.text
    assert "WARNING" not in caplog.text
    assert gains_and_calls(2.001) == ({2.001}, 3 + 3 + 1)  # One of the three repeats is kept as a run.
    assert "has changed since its runs were stored: in a repeat, y was 2.001 at t = 0, where 2 is" in caplog.text
    assert gains_and_calls(7, checks=False) == ({2.001}, 0)
    assert "without a check" in caplog.text
    assert gains_and_calls(2, runs=6) == ({2}, 3)
    assert len(list(Path("data").glob("*.runs/run-*"))) == 6 + 4


def test_shards_and_a_file_at_data_path_are_checked_too(caplog):
    data = source_with(2).generate(1, Path("all.h5"))
    assert source_with(2).has_made(data)
    with pytest.raises(lilan.InputError, match=r"has changed since all\.h5 was made"):
        source_with(3).has_made(data)
    for shard in range(2):
        source_with(3).generate_shard(shard, 2, 1)
    assert gains_and_calls(3) == ({3}, 1 + 1)
    assert gains_and_calls("no number")[0] == {3}
    assert "could not be checked: a repeat failed, since it raised ValueError" in caplog.text


def test_an_edited_module_is_named_even_if_the_repeated_run_agrees(monkeypatch, caplog):
    def simulate(p, times):
        import law

        return law.gain(p["k"]) * np.exp(-times)

    monkeypatch.syspath_prepend(Path.cwd())
    problem = lilan.Simulator(simulate, {"k": (0.5, 2)}, TIMES)
    for text in ("def gain(k):\n    return k\n", "def gain(k):\n    return min(k, 1.999)\n"):
        assert "edited" not in caplog.text
        Path("law.py").write_text(text)
        SimulatorSource(problem, 4, "sobol", 0, True, Path("data")).generate(1)
    assert "the module law was edited" in caplog.text


def test_the_runs_that_version_0_4_stored_are_reused_and_its_preempted_run_is_made_again():
    source = source_with(2, runs=6)
    if sys.version_info[:2] == (3, 11):  # The name depends on Python's byte code.
        assert source.stem.name == "simulator-a46735ef8a890ae4"
    folder = shutil.copytree(FIXTURES / "v6" / "simulator.runs", source.stem.with_suffix(".runs"))
    before = {file: file.read_bytes() for file in folder.glob("run-*")}
    assert json.loads((folder / "failed-000004.json").read_text())["failure"]["kind"] == "crashed"
    assert len(source.generate(1).read("train")) == 6
    assert len(Path("calls").read_text()) == 1 + 1 + 1  # the repeat, the preempted run, and the check of the times
    assert len(before) == 5
    assert all(file.read_bytes() == content for file, content in before.items())


def test_a_random_simulator_is_reused_with_a_warning(caplog):
    rng = np.random.default_rng(0)  # Every worker gets a copy, so all begin with the same state.
    problem = lilan.Simulator(lambda p, t: p["k"] * t + rng.normal(0, 0.1, len(t)), {"k": (0.5, 2)}, TIMES)
    sources = [SimulatorSource(problem, 5, "sobol", 0, True, Path("data")) for _ in range(2)]
    first = sources[0].generate(1)
    (sources[0].store.folder / "run-000000.npz").unlink()  # It alone has the noise of a fresh worker.
    assert np.array_equal(sources[1].generate(1).read("train").states[1:], first.read("train").states[1:])
    assert "the simulator is random" in caplog.text
    assert UNRESOLVED not in first.header.origin


class InProcess(RepeatCheck):
    def _outcomes(self, run, count) -> list[Outcome]:
        known = self.repeats.setdefault(run.number, [])
        known += [outcome_of(self.problem.simulate, run.call) for _ in range(count - len(known))]
        return known


@pytest.mark.parametrize("noise_shape", [1, len(TIMES)])
def test_noise_is_rarely_taken_for_an_edit_and_an_edit_beyond_it_is_found(noise_shape):
    rng = np.random.default_rng(0)

    def noisy(shift):
        return lilan.Simulator(lambda p, t: shift + t + rng.normal(size=noise_shape), {"k": (0.5, 2)}, TIMES)

    def share_called_changed(shift, trials):
        stored, present = noisy(0), noisy(shift)
        call = stored.call(np.ones(1), TIMES)
        runs = ([StoredRun(n, call, outcome_of(stored.simulate, call).result) for n in range(3)] for _ in range(trials))
        return np.mean([InProcess(present, None).compare(three).kind == "changed" for three in runs])

    assert share_called_changed(0, 400) <= 0.005
    assert share_called_changed(12, 50) >= 0.95


def doses(period):
    def level(t):
        since = (t[:, None] - np.arange(0, 3, period)).clip(0)
        return (np.exp(-5 * since / period) - np.exp(-40 * since / period)).sum(axis=1)

    return level


STEP = TIMES[1]
CURVES = {
    "a dose in each interval": (doses(STEP), True),
    "three doses in each interval": (doses(STEP / 3), True),
    "an aliased oscillation": (lambda t: t + 0.3 * np.sin(4 * np.pi * t / STEP), True),
    "a peak in the first interval": (lambda t: np.exp(-20 * t) - np.exp(-90 * t) + 0.1 * t, True),
    "a rise within the first interval": (lambda t: 1 - np.exp(-200 * t), True),
    "a decay": (lambda t: np.exp(-4 * t), False),
    "six times in a period": (lambda t: np.sin(2 * np.pi * t / (6 * STEP)), False),
    "a small jump": (lambda t: t + 0.5 * (t > 1), False),
    "a kink": (lambda t: np.abs(t - 1.3), False),
    "a constant but for rounding": (lambda t: np.sin(99 * t) ** 2 + np.cos(99 * t) ** 2, False),
}


@pytest.mark.parametrize("name", CURVES)
def test_only_curves_that_the_times_do_not_resolve_are_found(name):
    curve, is_unresolved = CURVES[name]
    problem = lilan.Simulator(lambda p, t: curve(t), {"k": (0.5, 2)}, TIMES)
    calls = (problem.call(np.ones(1), times) for times in (TIMES, refined_times(TIMES)))
    miss = worst_miss(*(outcome_of(problem.simulate, call).result for call in calls))
    assert (miss is not None) == is_unresolved


def test_unresolved_times_are_warned_of_in_every_job(cli):
    Path("aliased.py").write_text(
        "import numpy as np, lilan\n"
        "problem = lilan.Simulator(lambda p, t: {'x': p['k'] * t + np.sin(np.pi * t)}, {'k': (0, 0.1)}, range(12))\n"
    )
    words = ["generate", "problem=custom", "problem.source=aliased.py:problem", "data.runs=4"]
    assert "do not resolve" not in cli(*words, "data.audit=0")
    for more in ([], ["data.audit=0"]):
        assert "the times of simulator do not resolve x" in cli(*words, *more)

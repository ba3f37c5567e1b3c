"""examples/fmu.py, on FMUs that PythonFMU builds for FMI 2.0 and PythonFMU3 for FMI 3.0."""

import re
import subprocess
import sys
from pathlib import Path

import fmpy
import numpy as np
import pytest
from helpers import QUICK, ROOT, run_example

import lilan

pytestmark = pytest.mark.slow

TIMES = np.linspace(0, 4, 21)
RANGES = {"parameters": {"lag.tau": (0.5, 2)}, "inputs": {"u": (0, 2)}}
# A first-order lag, which is solved exactly. `through` follows the input at once, and so reveals the timing.
MODEL = """
import math
from types import SimpleNamespace

import {package} as tool


class Lag(tool.Fmi{fmi}Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.lag, self.gain, self.limit, self.order = SimpleNamespace(tau=0.75), {gain}, 100.0, 1
        self.time, self.u, self.x = 0.0, 0.5, 0.0
        causality, fixed = tool.Fmi{fmi}Causality, tool.Fmi{fmi}Variability.fixed
        if {fmi} == 3:
            self.register_units([tool.Unit(name) for name in ("s", "V")])
            self.register_variable(tool.Float64("time", causality=causality.independent))
        self.add("lag.tau", "s", causality=causality.parameter, variability=fixed)
        self.add("gain", None, causality=causality.parameter, variability=fixed)
        self.add("limit", "V", causality=causality.parameter, variability=fixed)
        self.add("u", "V", causality=causality.input)
        self.add("x", "V", causality=causality.output)
        self.add("through", "V", causality=causality.output, getter=lambda: self.x - self.u)
        integer = tool.Integer if {fmi} == 2 else tool.Int32
        self.register_variable(integer("order", causality=causality.parameter, variability=fixed))

    def add(self, name, unit, **options):  # PythonFMU writes no units for FMI 2.0.
        self.register_variable(tool.Real(name, **options) if {fmi} == 2 else tool.Float64(name, unit=unit, **options))

    def do_step(self, now, step):
        self.x += (self.gain * self.u - self.x) * -math.expm1(-step / self.lag.tau)
        goes_on = self.x < self.limit
        return goes_on if {fmi} == 2 else tool.Fmi3StepResult(terminateSimulation=not goes_on)
"""


def build(fmi, gain=3.0):
    """Build the lag as Lag.fmu. Each model has a module of its own, since its FMU imports that into this process."""
    package = {2: "pythonfmu", 3: "pythonfmu3"}[fmi]
    source = Path(f"lag_{fmi}_{gain:g}.py")
    source.write_text(MODEL.format(package=package, fmi=fmi, gain=gain))
    subprocess.run([sys.executable, "-m", package, "build", "-f", source], check=True)
    return Path("Lag.fmu")


def exact(tau, times, u, gain=3.0):
    x = [0.0]
    for step, held in zip(np.diff(times), u, strict=False):
        x.append(gain * held + (x[-1] - gain * held) * np.exp(-step / tau))
    return np.column_stack([x, x - np.append(u[0], u[:-1])])


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    import fmu

    return fmu


@pytest.mark.parametrize("fmi", [2, 3])
def test_an_input_holds_over_the_next_step_and_outputs_are_read_before_it_changes(fmi, example):
    rng = np.random.default_rng(0)
    times, u = np.sort(rng.uniform(1, 5, 12)), rng.uniform(0, 2, 12)
    found = example.wrap(build(fmi), TIMES, **RANGES).simulate({"lag.tau": 1.5}, times, {"u": u})
    assert list(found) == ["x", "through"]
    np.testing.assert_allclose(np.column_stack(list(found.values())), exact(1.5, times, u), atol=1e-12)


@pytest.mark.parametrize("fmi", [2, 3])
def test_a_run_ends_where_the_fmu_ends_the_simulation(fmi, example):
    x = example.wrap(build(fmi), TIMES, {"limit": (0.5, 2)}, outputs=["x"]).simulate({"limit": 1.0}, TIMES)["x"]
    expected = exact(0.75, TIMES, np.full(len(TIMES), 0.5))[:, 0]  # All else keeps its start value.
    last = np.argmax(expected >= 1)
    np.testing.assert_allclose(x[:last], expected[:last])
    assert np.isnan(x[last:]).all()


def test_a_changed_file_gets_new_runs_and_the_same_file_does_not(example):
    def final_value():
        problem = example.wrap("Lag.fmu", TIMES, RANGES["parameters"], outputs=["x"])
        # Without the audit, no repeated run can reveal the change.
        surrogate = lilan.fit(problem, [*QUICK, "baseline=gaussian_process", "data.runs=12", "data.audit=0"])
        return surrogate.predict([0.6])[0, -1, 0], {path for path in Path("data").glob("Lag*") if path.is_dir()}

    build(2, gain=3.0)
    before, stores = final_value()
    assert len(stores) == 1 and final_value()[1] == stores
    build(2, gain=6.0)
    assert (before, final_value()[0]) == pytest.approx((1.5, 3), rel=0.02)


@pytest.mark.parametrize(
    ("fmi", "varied"),
    [(2, ["lag.tau", "u"]), (3, ["lag.tau", "u"]), (3, ["lag.tau"]), (2, ["u"])],
    ids=["both-2", "both-3", "parameter-3", "input-2"],
)
def test_the_surrogates_fmu_stands_in_for_the_original(fmi, varied):
    original = build(fmi)
    flags = [{"lag.tau": "--parameter=lag.tau=0.5:2", "u": "--input=u=0:2"}[name] for name in varied]
    sizes = [*QUICK, "hparams.steps=1500", "data.runs=64", "data.folds=null"]
    printed = run_example("fmu", original, *flags, "--stop=4", "--steps=20", *sizes)

    theirs, ours = (fmpy.read_model_description(file) for file in (original, "Lag_surrogate.fmu"))
    assert ours.fmiVersion == theirs.fmiVersion
    for name in (*varied, "x", "through"):
        old, new = (next(one for one in model.modelVariables if one.name == name) for model in (theirs, ours))
        assert (new.causality, new.unit) == (old.causality, old.unit)
        assert name not in varied or float(new.start) == float(old.start)

    # FMPy's own loop is independent of the example's. A shift by one step would put `through` 1.8 off at each jump.
    u = np.where(np.arange(len(TIMES)) // 5 % 2, 0.1, 1.9) if "u" in varied else np.full(len(TIMES), 0.5)
    history = np.rec.fromarrays([TIMES, u], names="time,u") if "u" in varied else None
    result = fmpy.simulate_fmu("Lag_surrogate.fmu", stop_time=4, output_interval=0.2, input=history)
    np.testing.assert_allclose(np.column_stack([result["x"], result["through"]]), exact(0.75, TIMES, u), atol=0.3)

    errors = re.findall(r"(\w+) \[(\w+)\]: rms error (\S+), largest \S+, in a span of (\S+)", printed)
    assert [row[:2] for row in errors] == [(name, "V" if fmi == 3 else "1") for name in ("x", "through")]
    assert all(0 < float(rms) < 0.02 * float(span) for _, _, rms, span in errors), printed
    assert "times as fast" in printed


def test_a_start_value_outside_its_range_moves_to_the_nearer_end(example, capsys):
    ranges = {"lag.tau": (1.1, 2), "gain": (2, 5)}
    problem = example.wrap(build(2), TIMES, ranges)
    surrogate = lilan.fit(problem, [*QUICK, "baseline=gaussian_process", "data.runs=12"])
    example.export(surrogate, Path("Lag.fmu"), ranges, Path("new.fmu"))
    variables = fmpy.read_model_description("new.fmu").modelVariables
    assert {one.name: float(one.start) for one in variables if one.name in ranges} == {"lag.tau": 1.1, "gain": 3}
    assert re.findall(r"warning: (\S+) starts at", capsys.readouterr().err) == ["lag.tau"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("Lag.fmu --parameter tau=1:2", "no real scalar parameter 'tau' (nearest: lag.tau,"),
        ("Lag.fmu --parameter order=1:2", "no real scalar parameter 'order'"),
        ("Lag.fmu --input gain=1:2", "no real scalar input 'gain' (nearest: u)"),
        ("Lag.fmu --input u=0:2 --output y", "no real scalar output 'y'"),
        ("Lag.fmu --input u=2", "'u=2' is no range"),
        ("Lag.fmu --input u=0:2 -o Lag.fmu", "-o Lag.fmu cannot be the new FMU"),
        ("Lag.fmu --input u=0:2 -o folder", "-o folder cannot be the new FMU"),
        ("Lag.fmu --input u=0:2 --steps=-3", "there is no step to take"),
        ("Lag.fmu", "nothing of Lag.fmu varies"),
        ("lag_2_3.py --input u=0:2", "there is no FMU at lag_2_3.py"),
    ],
)
def test_a_mistake_gets_one_line(arguments, message):
    build(2)
    command = [sys.executable, ROOT / "examples" / "fmu.py", "--stop=4", *arguments.split()]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == 1 and result.stderr.count("\n") == 1
    assert result.stderr.startswith("error: ") and message in result.stderr

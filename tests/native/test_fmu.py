"""Surrogates as FMUs: their variables, their results against `predict`, and the calls that importers make."""

import ctypes
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from exported import STRICT, X86, run
from fmpy.fmi1 import FMICallException
from fmus import ERROR, WARNING, Instance, assert_simulates, simulate
from helpers import FIXTURES
from toy_scalars import steady, warming

import lilan
from data_gen.base.units import BaseUnits, in_base_units
from lilan.cli.main import main
from lilan.saved.file import Metadata, read_surrogate, write_surrogate
from lilan.scaling.fields import example_inputs
from lilan.surrogate.surrogate import metadata_of

CHAIN, EXCHANGE, CELL = (FIXTURES / f"{name}.safetensors" for name in ("v1/chain", "v5/exchange", "v4/cell"))
RELEASED = sorted(path for path in FIXTURES.glob("v*/*.safetensors") if "stepper" not in path.name)
HEADERS = Path(fmpy.__file__).with_name("c-code")  # FMPy ships the standard's own headers.
TIMES = np.array([0, 0.25, 0.3, 0.3, 1.5, 1.75, 4])
HISTORY = {"u": np.array([1.0, 0.2, 1.8, 1.1, 0.6, 0.9, 1.4])}


@pytest.fixture(scope="module", params=[2, pytest.param(3, marks=pytest.mark.slow)])
def version(request):
    return request.param


@pytest.fixture(scope="module")
def exported(tmp_path_factory, version):
    """Return a function that exports a file once for each version."""
    folder = tmp_path_factory.mktemp("fmus")

    def export(source):
        path = folder / f"{source.parent.name}_{source.stem}.fmu"
        if not path.exists():
            assert main(["export", str(source), "--format", "fmu", "--fmi", str(version), "-o", str(path)]) == 0
        return path

    return export


def assert_refused(instance, call, words):
    """Check that a call gives the error status, logs why, and leaves the FMU's state as it was."""
    before = instance.saved()
    with pytest.raises(FMICallException) as failure:
        call()
    assert failure.value.status == instance.log[-1][0] == ERROR
    assert words in instance.log[-1][1]
    assert instance.saved() == before


def test_variables_carry_names_units_start_values_and_ranges(exported, version):
    description = fmpy.read_model_description(str(exported(EXCHANGE)))
    assert description.fmiVersion == f"{version}.0"
    found = [(one.name, one.causality, one.unit, one.min, one.max, one.start) for one in description.modelVariables]
    assert found == [
        ("time", "independent", "s", None, None, None),
        ("k", "parameter", None, "0.5", "2.0", "1.25"),
        ("total", "parameter", None, "1.0", "2.0", "1.5"),
        ("u", "input", "V", "0.0", "2.0", "1.0"),
        *((name, "output", None, None, None, None) for name in ("A", "B", "out_of_range")),
    ]
    volt = next(unit.baseUnit for unit in description.unitDefinitions if unit.name == "V")
    assert (volt.kg, volt.m, volt.s, volt.A, volt.factor) == (1, 2, -3, -1, 1)
    assert all(output.dependencies == [] for output in description.outputs)


@pytest.mark.parametrize(
    ("unit", "expected"),
    [
        ("degC", BaseUnits({"K": 1}, 1.0, 273.15)),
        ("cm-3", BaseUnits({"m": -3}, 1e6, 0.0)),
        ("1/h", BaseUnits({"s": -1}, pytest.approx(1 / 3600), 0.0)),
        ("W/(m2.K)", BaseUnits({"kg": 1, "s": -3, "K": -1}, 1.0, 0.0)),
        ("Ohm", BaseUnits({"kg": 1, "m": 2, "s": -3, "A": -2}, 1.0, 0.0)),
        ("%", BaseUnits({}, 0.01, 0.0)),
        *((unit, None) for unit in ("C", "dB", "Hz^0.5", "widgets", "byte")),
    ],
)
def test_a_unit_is_defined_only_where_its_meaning_is_certain(unit, expected):
    assert in_base_units(unit) == expected


def test_steps_of_any_length_give_what_predict_does(exported):
    for path, inputs, signals in ((CHAIN, [1.2, 2.5], None), (EXCHANGE, [0.7, 1.9], HISTORY)):
        result = assert_simulates(exported(path), lilan.load(path), inputs, TIMES, signals)
        assert result.log == [] and not any(result.flags)


def test_fmpy_simulates_with_start_values_and_a_table_of_inputs(exported):
    times = np.arange(9) * 0.25
    table = np.array([(time, 1 + np.sin(3 * time)) for time in times], [("time", float), ("u", float)])
    found = fmpy.simulate_fmu(str(exported(EXCHANGE)), stop_time=2, start_values={"k": 0.6}, input=table)
    expected = lilan.load(EXCHANGE).predict([[0.6, 1.5]], times, signals={"u": table["u"]})[0]
    np.testing.assert_allclose(np.column_stack([found["A"], found["B"]]), expected, atol=1e-5)


def test_outputs_follow_the_parameters_during_initialization(exported):
    instance = Instance(exported(EXCHANGE))
    instance.fmu.enterInitializationMode()
    for total in (1.25, 1.75):
        instance["total"] = total
        assert instance.outputs().sum() == pytest.approx(total)


def test_a_state_is_restored_in_any_instance_and_a_reset_starts_again(exported):
    first = Instance(exported(EXCHANGE))
    others, fresh = [Instance(exported(EXCHANGE), first.folder) for _ in range(3)], first.saved()

    def go_on(instance):
        instance["u"] = 1.7
        instance.step(0.5)
        return instance.outputs().tolist()

    first.initialize(k=0.6).step(1.0)
    saved = first.saved()
    others[0].initialize(k=1.9).step(0.25)
    expected = go_on(first)
    assert go_on(others[0]) != expected
    for instance in (first, *others):
        instance.restore(saved)
        assert go_on(instance) == expected

    first.fmu.terminate()
    first.fmu.reset()
    assert first.saved() == fresh and first["k"] == 1.25
    first.initialize(k=0.6).step(1.0)
    assert go_on(first) == expected
    for damaged in (saved[:-1], b"?" + saved[1:]):
        assert_refused(others[-1], lambda damaged=damaged: others[-1].restore(damaged), "not a state of this FMU")


@pytest.mark.filterwarnings("ignore:the error estimate is only a rough guide")
def test_each_excursion_out_of_range_is_logged_once_and_flagged(exported):
    late = simulate(exported(CHAIN), [1.5, 2], [0, 4, 5, 6])
    assert late.flags == [False, False, True, True]
    assert late.log == [(WARNING, "t = 5 is outside the trained times [0, 4]. The outputs are extrapolated.")]

    wide = simulate(exported(CHAIN), [1.5, 7], [0, 1])
    assert wide.flags == [True, True] and len(wide.log) == 1
    assert "a = 7 is outside its trained range [1, 3]" in wide.log[0][1]

    times, signals = np.arange(80) * 0.25, {"u": np.where(np.arange(80) == 2, 2.1, 1.0)}
    driven = simulate(exported(EXCHANGE), [1, 1.5], times, signals)
    estimates = lilan.load(EXCHANGE).error([[1, 1.5]], times, signals=signals)[0]
    assert driven.flags == np.isinf(estimates).tolist() and driven.flags[2:4] == [False, True]
    assert "u = 2.1 is outside its trained range [0, 2]" in driven.log[0][1] and len(driven.log) <= 2
    twice = simulate(exported(EXCHANGE), [1, 1.5], times[:6], {"u": np.array([1, 2.1, 2.2, 1, 2.3, 1])})
    assert [re.search(r"u = [\d.]+", message)[0] for _, message in twice.log if "u = " in message] == [
        "u = 2.1",
        "u = 2.3",
    ]


def test_bad_calls_are_errors_that_change_nothing(exported):
    instance = Instance(exported(EXCHANGE))
    fmu, set_reals = instance.fmu, instance.fmu.setReal if instance.is_fmi2 else instance.fmu.setFloat64
    assert_refused(instance, lambda: fmu.doStep(0, 1), "not yet initialized")
    assert_refused(instance, lambda: set_reals([1, 2], [1.0, np.nan]), "total cannot be set to nan")
    instance.initialize().step(0.5)
    for bad in (np.nan, np.inf):
        assert_refused(instance, lambda bad=bad: set_reals([3], [bad]), "u cannot be set to")
        assert_refused(instance, lambda bad=bad: fmu.doStep(0.5, bad), "is impossible")
    assert_refused(instance, lambda: fmu.doStep(0.5, -0.1), "no negative step")
    assert_refused(instance, lambda: fmu.doStep(0.0, 0.5), "restore an earlier state")
    assert_refused(instance, lambda: set_reals([1], [1.0]), "k cannot change after initialization")
    for reference in (0, 4, 2**31):
        assert_refused(instance, lambda reference=reference: set_reals([reference], [1.0]), "value reference")
    assert_refused(instance, lambda: fmu.getBoolean([1]), "value reference 1")
    assert instance.step(0.5)


def test_a_choice_is_an_enumeration_and_an_early_end_ends_the_simulation(exported):
    path, surrogate = exported(CELL), lilan.load(CELL)
    instance = Instance(path, early_return_allowed=True)
    items = instance.variables["kind"].declaredType.items
    assert [(item.name, int(item.value)) for item in items] == [("slow", 1), ("fast", 2), ("usual", 3)]
    assert_refused(instance, lambda: instance.__setitem__("kind", 4), "kind has no option 4")
    values = {"k": 0.9, "kind": 2, "b": 1.2}
    assert not instance.initialize(**values).step(4.0)
    assert_refused(instance, lambda: instance.fmu.doStep(instance.time, 0.1), "early end")
    instance.fmu.reset()
    with pytest.raises(FMICallException):
        instance.initialize(3.9, **values)
    assert "before the start time" in instance.log[-1][1]

    inputs = [0.9, 1, 1.2]
    result, (end,) = assert_simulates(path, surrogate, inputs, surrogate.times), surrogate.end_time([inputs])
    assert result.times[-1] == pytest.approx(end, rel=1e-5) and end < surrogate.times[-2]
    found = fmpy.simulate_fmu(str(path), start_values=values, early_return_allowed=not instance.is_fmi2)
    assert found["time"][-1] == pytest.approx(end, rel=1e-5)


def test_the_binary_exports_the_standard_and_needs_only_the_c_library(exported, version):
    folder = Path(fmpy.extract(str(exported(EXCHANGE)), Path("unpacked").absolute()))
    (binary,) = folder.glob("binaries/*/*")
    wanted = set(re.findall(rf"(fmi{version}\w+)TYPE\b", (HEADERS / f"fmi{version}FunctionTypes.h").read_text()))
    found = set(re.findall(r" [A-Z] (\w+)", run("nm", "-D", "--defined-only", binary).decode()))
    assert found <= wanted and len(found) == {2: 34, 3: 75}[version]
    needed = re.findall(r"NEEDED +(\w+)", run("objdump", "-p", binary).decode())
    assert set(needed) <= {"libc", "libm", "ld"}


def test_any_name_stays_text(cli, version):
    metadata, weights = read_surrogate(CHAIN, Metadata)
    strange = 'k "%s%n" */ <&> #r1# ??/ \\ \u03bc'
    names = {"input_names": [strange, "A"], "state_names": ["A", "out_of_range", "two\nlines\x00"]}
    write_surrogate(Path("odd.safetensors"), metadata.model_copy(update=names | {"units": {"A": '<"m">'}}), weights)
    printed = cli("export", "odd.safetensors", "--format", "fmu", "--fmi", version, "-o", "3 odd; names.fmu")
    instance = Instance("3 odd; names.fmu").initialize(**{strange: 9.0})
    assert list(instance.variables) == ["time", strange, "A_in", "A", "out_of_range", "two lines ", "out_of_range_"]
    assert "the parameter 'A' is 'A_in'" in printed and instance.variables["A"].unit == '<"m">'
    assert instance["out_of_range_"]
    assert (strange.replace("#", "##") if version == 2 else strange) in instance.log[0][1]


def test_start_values_are_set_and_a_file_is_not_replaced_unasked(cli, refused):
    command = ["export", CHAIN, "--format", "fmu", "-o", "out/chain.fmu"]
    cli(*command, "--start", "K=1.75")
    assert Instance("out/chain.fmu")["k"] == 1.75
    cli(*command, "--start", "K=1.75")  # The same export gives the same bytes.
    assert "exists and differs" in refused(*command)
    assert "names no parameter or input" in refused(*command, "--start", "B=1")
    assert "outside its trained range" in refused(*command, "--start", "k=3")
    assert "has no value" in refused(*command, "--start", "k")
    assert "Give a finite number" in refused(*command, "--start", "k=nan")
    assert "has no option 'quick'" in refused("export", CELL, *command[2:], "--start", "kind=quick")


def test_what_cannot_be_an_fmu_is_refused(refused, monkeypatch):
    fmu = ["--format", "fmu", "-o", "model.fmu"]
    assert "an FMU is one file" in refused("export", CHAIN, "--format", "fmu", "-o", "folder")
    assert "--fmi goes with --format fmu" in refused("export", CHAIN, "--fmi", "3", "-o", "folder")
    assert "--prefix" in refused("export", CHAIN, "--prefix", "own", *fmu)
    assert "is for a surrogate with signals" in refused("export", CHAIN, "--equilibrium", *fmu)
    assert "a stepper has no form as an FMU" in refused("export", FIXTURES / "v2/ode_stepper.safetensors", *fmu)
    assert "is a PDE" in refused("export", "--solver", "allen_cahn", *fmu)
    monkeypatch.setenv("CC", "false")
    assert "could not be built" in refused("export", CHAIN, *fmu)
    monkeypatch.setattr("lilan.native.export.fmu.variables.MAX_VARIABLES", 4)
    assert "the limit is 4" in refused("export", CHAIN, *fmu)
    assert not Path("model.fmu").exists()


@pytest.mark.slow
@pytest.mark.parametrize("path", RELEASED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_every_released_surrogate_exports(path, cli):
    surrogate = lilan.load(path)
    cli("export", path, "--format", "fmu", "-o", "old.fmu")
    instance = Instance("old.fmu").initialize(surrogate.times[0])
    assert instance.log == [], "the start values are in range"
    inputs, times = example_inputs(metadata_of(surrogate).scaling)[0], surrogate.times
    signals = {name: 1 + 0.5 * np.sin(times) for name in surrogate.signal_names}
    assert_simulates("old.fmu", surrogate, inputs, times, signals)


@pytest.mark.slow
def test_fmpy_compiles_the_sources_of_an_export_made_without_a_compiler(cli, version, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("CC", "no-such-compiler")
        assert "holds only sources" in cli("export", EXCHANGE, "--format", "fmu", "--fmi", version, "-o", "own.fmu")
    assert not any(name.startswith("binaries") for name in zipfile.ZipFile("own.fmu").namelist())
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")  # FMPy's CMake is there.
    run(sys.executable, "-m", "fmpy", "compile", "own.fmu")
    assert_simulates("own.fmu", lilan.load(EXCHANGE), [0.7, 1.9], TIMES, HISTORY)


@pytest.mark.slow
def test_the_sources_are_strict_c_and_link_with_those_of_another_fmu(exported, version):
    objects = []
    for path in (exported(CHAIN), exported(EXCHANGE)):
        folder = Path(fmpy.extract(str(path), Path(path.stem).absolute()), "sources")
        for name in ("fmi", "model"):
            objects.append(f"{path.stem}_{name}.o")
            run("cc", *STRICT, "-fPIC", f"-I{HEADERS}", "-c", folder / f"{name}.c", "-o", objects[-1])
    if version == 2:  # FMPy's copy of this header ignores the prefix, so only the models can be linked together.
        objects = objects[1::2]
    run("cc", "-shared", *objects, "-lm", "-o", "both.so")
    assert hasattr(ctypes.CDLL("./both.so"), "v5_exchange_portable")
    assert version == 2 or b" v1_chain_fmi3DoStep" in run("nm", "both.so")


@pytest.mark.slow
@pytest.mark.skipif(not X86, reason="only x86-64 has several instruction sets in one binary")
def test_only_the_dispatched_code_needs_more_than_the_baseline(cli, monkeypatch):
    monkeypatch.setenv("CC", "cc -march=native")
    cli("export", CHAIN, "--format", "fmu", "-o", "chain.fmu")
    (binary,) = Path(fmpy.extract("chain.fmu", Path("unpacked").absolute())).glob("binaries/*/*")
    listing = subprocess.run(["objdump", "-d", binary], capture_output=True, text=True, check=True).stdout
    functions = re.findall(r"<([\w.]+)>:\n(.*?)\n\n", listing + "\n", re.DOTALL)
    uses_avx = {name: [] for name, _ in functions}
    for name, body in functions:
        uses_avx[name].append(bool(re.search(r"\tv\w+ .*%[xyz]mm", body)))
    assert uses_avx["advance_run"].count(False) >= 1 and uses_avx["decode"] == [False, True, True]
    assert not any(any(uses) for name, uses in uses_avx.items() if name.startswith("fmi2"))


@pytest.mark.slow
def test_a_steady_surrogate_has_tunable_parameters_and_per_run_numbers_are_outputs(cli, quick):
    overrides = [*quick, "data.runs=24", "data.audit=0"]
    plate = lilan.fit(steady, [*overrides, "baseline=polynomial", "run_dir=steady"])
    warm = lilan.fit(warming, [*overrides, "data.folds=null", "run_dir=warming"])  # A network's numbers drift in time.
    cli("export", "steady", "--format", "fmu", "-o", "steady.fmu")
    instance, inputs = Instance("steady.fmu").initialize(), example_inputs(metadata_of(plate).scaling)
    for factor in (1.1, 0.95):
        instance[plate.input_names[0]] = factor * inputs[0, 0]
        expected = plate.predict([[factor * inputs[0, 0], *inputs[0, 1:]]])[0]
        np.testing.assert_allclose(instance.outputs(), expected, rtol=1e-6)
        assert instance.step(1e6) and instance.log == []
        np.testing.assert_allclose(instance.outputs(), expected, rtol=1e-6)

    cli("export", "warming", "--format", "fmu", "--fmi", "3", "-o", "warming.fmu")
    numbers, result = warm.scalars(inputs), assert_simulates("warming.fmu", warm, inputs[0], warm.times)
    assert Instance("warming.fmu").names("output") == [*warm.state_names, *numbers]
    np.testing.assert_allclose(result.outputs[-1, len(warm.state_names) :], np.ravel(list(numbers.values())), rtol=1e-5)


@pytest.mark.slow
def test_a_record_keeps_its_timing_and_its_unknown_start(cli, quick):
    rng = np.random.default_rng(0)
    times, u, slow = 0.1 * np.arange(3000), rng.uniform(-1, 1, 3000), [0.0]
    for value in u[:-1]:
        slow.append(0.8 * slow[-1] + 0.2 * value)
    y = np.array(slow) + u + 0.01 * rng.normal(size=3000)
    overrides = [*quick, "hparams.steps=300", "run_dir=run"]
    surrogate = lilan.fit(states=y[None], times=times, signals={"u": u[None]}, overrides=overrides)
    assert metadata_of(surrogate).scaling.driven.same_row
    history = ([], times[:200], {"u": np.append(0.02, 0.5 * u[:199])})

    printed = cli("export", "run", "--format", "fmu", "-o", "guess.fmu")
    assert "--equilibrium" in printed and "respond to the inputs at once" in printed
    assert all(output.dependencies is None for output in fmpy.read_model_description("guess.fmu").outputs)
    with pytest.warns(UserWarning, match="does not know the state"):
        result = assert_simulates("guess.fmu", surrogate, *history)
    assert result.flags[0] and not result.flags[-1] and "does not know the state" in result.log[0][1]

    cli("export", "run", "--format", "fmu", "--equilibrium", "-o", "settled.fmu")
    settled = assert_simulates("settled.fmu", surrogate, *history, equilibrium=True, out_of_range="ignore")
    assert not any("does not know" in message for _, message in settled.log)

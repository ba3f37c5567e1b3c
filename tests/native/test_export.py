import re
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from exported import DRIVER, SANITIZED, STRICT, UNITS, drive, run
from helpers import WAVE, assert_agree, box, trained
from toys import wave

import lilan
from data_gen.sets.sampling import Sampling
from lilan.saved.file import Metadata, read_surrogate, write_surrogate
from lilan.scaling.fields import example_inputs


@pytest.fixture(params=["ode", "patches", "phase"])
def case(request, robertson_run, wave_run, quick):
    """A surrogate's path and 19 rows of inputs in its range."""
    if request.param == "ode":
        return robertson_run, box(19)
    if request.param == "phase":
        trained([*WAVE, *quick, "symmetry.shift=phase"])
    return wave_run if request.param == "patches" else Path("trained.safetensors"), wave.sample(
        Sampling(19, 1, 1), "train"
    )


def test_c_is_clean_and_right_on_every_vector_unit_and_under_the_sanitizer(case, cli):
    path, inputs = case
    surrogate = lilan.load(path)
    cli("export", path, "--format", "c", "-o", ".")
    Path("driver.c").write_text(DRIVER)
    for flags in [*UNITS, SANITIZED]:
        run("cc", *STRICT, *flags, "driver.c", "surrogate.c", "-lm", "-o", "driver")
        for count, n_times in ((1, 1), (1, 9), (3, 2), (17, 3), (19, 9)):
            times = surrogate.times[-n_times:]
            status, states = drive(inputs[:count], times)
            assert status == 0
            expected = surrogate.predict(inputs[:count], times, backend="torch")
            np.testing.assert_allclose(states, expected, rtol=1e-4, atol=1e-5 * (expected.min() < 0))
    statuses = [
        drive(x, t)[0]
        for x, t in ((9 * inputs, times), (inputs, 9 * times), (9 * inputs, 9 * times), (np.nan * inputs, times))
    ]
    assert statuses == [1, 2, 3, 4]


@pytest.mark.parametrize(("compiler", "launcher"), [("clang", ()), ("aarch64-linux-gnu-gcc", ("qemu-aarch64",))])
def test_clang_and_neon(compiler, launcher, robertson_run, cli):
    if not all(map(shutil.which, (compiler, *launcher))):
        pytest.skip(f"needs {' and '.join((compiler, *launcher))}")
    cli("export", robertson_run, "-o", ".")
    Path("driver.c").write_text(DRIVER)
    run(compiler, *STRICT, *(["-static"] if launcher else UNITS[0]), "driver.c", "surrogate.c", "-lm", "-o", "driver")
    surrogate = lilan.load(robertson_run)
    assert_agree(drive(box(7), surrogate.times, launcher)[1], surrogate.predict(box(7), backend="torch"))


@pytest.mark.parametrize("language", ["c", "fortran"])
def test_the_examples_run_and_two_surrogates_link_together(language, robertson_run, wave_run, cli):
    if language == "fortran" and not shutil.which("gfortran"):
        pytest.skip("needs gfortran")
    for prefix, path in (("rober", robertson_run), ("wave", wave_run)):
        cli("export", path, "-o", prefix, "--prefix", prefix)
        run("cc", *STRICT, "-c", f"{prefix}/surrogate.c", "-o", f"{prefix}.o")
    assert not any(name in run("nm", "-u", "rober.o", "wave.o") for name in (b"alloc", b"printf", b"pthread"))
    for prefix, path in (("rober", robertson_run), ("wave", wave_run)):
        build = ["cc", *STRICT, f"{prefix}/example.c"]
        if language == "fortran":
            build = ["gfortran", "-std=f2008", "-Wall", "-Werror", f"{prefix}/surrogate.f90", f"{prefix}/example.f90"]
        run(*build, "rober.o", "wave.o", "-lm", "-o", "example")
        surrogate = lilan.load(path)
        expected = surrogate.predict(example_inputs(surrogate._metadata.scaling), surrogate.times[-1:]).ravel()
        np.testing.assert_allclose(np.array(run("./example").split(), float), expected, rtol=1e-4, atol=1e-6)


def test_no_name_can_become_code(robertson_run, cli, refused):
    metadata, weights = read_surrogate(robertson_run, Metadata)
    names = ['*/\n#error "x"\n/*', "??/\n{{ 7*7 }}\\", '"); abort(); ("']
    write_surrogate(Path("named"), metadata.model_copy(update={"input_names": names, "state_names": names}), weights)
    cli("export", "named", "-o", "named_c")
    cli("export", robertson_run, "-o", "plain_c")
    for name in ("example.c", "example.f90"):
        assert Path("named_c", name).read_text() == Path("plain_c", name).read_text()
    code = [run("cc", *STRICT, "-E", "-P", f"{folder}/surrogate.c").decode() for folder in ("named_c", "plain_c")]
    assert len({re.sub(r'"(\\.|[^"\\])*"|_names\[3\]\[\d+\]', "", text) for text in code}) == 1  # but for the strings
    assert "abort" not in Path("named_c/surrogate.f90").read_text()
    assert "prefix" in refused("export", "named", "-o", "other", "--prefix", "a;b")
    assert "--overwrite" in refused("export", "named", "-o", "plain_c")


def test_onnx_has_free_batch_and_time_axes(case, cli):
    path, inputs = case
    surrogate = lilan.load(path)
    cli("export", path, "--format", "onnx", "-o", "onnx")
    assert b"lilan/nets" not in Path("onnx/surrogate.onnx").read_bytes()
    session = onnxruntime.InferenceSession("onnx/surrogate.onnx")
    for count, times in ((1, surrogate.times[-1:]), (19, surrogate.times), (2, surrogate.times[:7])):
        states = session.run(None, {"inputs": inputs[:count], "times": times})[0]
        expected = surrogate.predict(inputs[:count], times)
        np.testing.assert_allclose(states, expected, rtol=1e-4, atol=1e-5 * (expected.min() < 0))

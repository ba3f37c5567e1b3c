import json
import os
import pickle
import subprocess
import sys
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import assert_agree, box, metrics, python
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from safetensors import safe_open
from safetensors.numpy import load_file, save_file
from toys import wave

import lilan
from data_gen.problems import builtin_problem


@pytest.fixture(scope="module")
def surrogate(robertson_run):
    return lilan.load(robertson_run)


def test_a_run_holds_its_files_and_reports_its_true_error(surrogate, robertson_run):
    assert {"surrogate.safetensors", "metrics.json", "report.html", "config.yaml", "history.csv"} <= set(
        os.listdir(robertson_run)
    )
    inputs = box(40)
    truth = builtin_problem("robertson").solve(inputs, surrogate.times)
    error = (np.linalg.norm(surrogate.predict(inputs) - truth, axis=2) / np.linalg.norm(truth, axis=2)).mean()
    assert error == pytest.approx(metrics(robertson_run)["test/relative_error"], rel=0.4)
    assert error < 5e-3
    report = (robertson_run / "report.html").read_text()
    assert (report.count('src="data:image/png'), report.count("src="), "http" in report[:1500]) == (6, 6, False)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(1, 50), st.integers(1, 40), st.booleans(), st.sampled_from([1, 2]))
def test_the_kernel_agrees_with_pytorch_for_any_shape(surrogate, count, n_times, own_times, threads):
    times = 10 ** np.random.default_rng(count).uniform(-5, 5, (count, n_times) if own_times else n_times)
    native = surrogate.predict(box(count), times, backend="native", threads=threads)
    np.testing.assert_allclose(native, surrogate.predict(box(count), times, backend="torch"), rtol=1e-4)
    np.testing.assert_allclose(native.sum(axis=2), 1, rtol=1e-12)


def test_the_result_does_not_depend_on_batch_layout_or_threads(surrogate):
    inputs = box(5003)
    whole = surrogate.predict(inputs, threads=1)
    np.testing.assert_array_equal(surrogate.predict(np.asfortranarray(inputs), threads=3), whole)
    np.testing.assert_array_equal(surrogate.predict(inputs[::-1000]), whole[::-1000])
    with ThreadPoolExecutor(8) as pool:
        np.testing.assert_array_equal(
            np.concatenate(list(pool.map(surrogate.predict, np.array_split(inputs, 40)))), whole
        )
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(surrogate)).predict(inputs[:2]), whole[:2])
    assert surrogate.predict(inputs[:0]).shape == (0, 50, 3)


def test_memory_beyond_the_output_does_not_grow_with_the_batch(surrogate):
    inputs = box(1_000_000).astype(np.float32)
    surrogate.predict(inputs[:1])
    tracemalloc.start()
    states = surrogate.predict(inputs, [1.0], threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - states.nbytes < 5e6


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_out_of_range_is_named_and_nonsense_is_refused(surrogate, backend):
    def predict(inputs, times=(1.0,), **options):
        return surrogate.predict(inputs, times, backend=backend, **options)

    with warnings.catch_warnings(action="error"):
        predict([[0.02, 1.5e7, 5e3], [0.06, 4.5e7, 1.5e4]], [1e-5, 1e5])
        assert np.isfinite(predict([[-1, 1e30, 0]], [0, -1, 1e300], out_of_range="ignore")).all()
    with pytest.warns(lilan.OutOfRangeWarning, match=r"1 of 2 rows \(1\).*p2 = 9e\+07"):
        predict([[0.04, 3e7, 1e4], [0.04, 9e7, 1e4]])
    with pytest.raises(lilan.InputError, match=r"time = 1e\+06"):
        predict(box(1), [1e6], out_of_range="raise")
    for inputs, times, message in [
        ([[0.04, np.nan, 1e4]], [1], "p2 is nan in row 0"),
        (box(1), [np.inf], "times holds"),
        ([0.04, 3e7], [1], r"must be \(N, 3\)"),
        (box(2), np.ones((3, 2)), "times has shape"),
        ([["a", "b", "c"]], [1], "real numbers"),
    ]:
        with pytest.raises(lilan.InputError, match=message):
            predict(inputs, times, out_of_range="ignore")


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_a_field_unlike_the_training_fields_is_out_of_range(wave_run, backend):
    surrogate, x = lilan.load(wave_run), np.linspace(0, 2 * np.pi, 25)
    surrogate.predict([0.45 * np.sin(x + 1), 0.5 * np.cos(2 * x)], backend=backend, out_of_range="raise")
    for field in (0.4 * np.sin(5 * x), 0.8 * np.sin(x), 0.3 * (np.sin(x) + np.sin(2 * x)), 0.4 * np.sin(x) + 0.1):
        with pytest.warns(lilan.OutOfRangeWarning, match="unlike the training fields"):
            surrogate.predict([field], backend=backend)


def test_the_solver_answers_the_rows_that_are_out_of_range(surrogate, wave_run):
    inputs, times = np.array([[0.04, 3e7, 1e4], [0.5, 3e7, 1e4]]), np.array([10, 1, 10.0])
    with pytest.warns(lilan.OutOfRangeWarning, match="solver answered") as caught:
        states = surrogate.predict(inputs, times, out_of_range="solve")
    assert caught[0].message.rows.tolist() == [1]
    assert surrogate.out_of_range(inputs, times).tolist() == [False, True]
    np.testing.assert_array_equal(states[0], surrogate.predict(inputs[:1], times)[0])
    truth = builtin_problem("robertson").solve(inputs[1:], np.array([1, 10.0]), "bdf")[0]
    np.testing.assert_allclose(states[1], truth[[1, 0, 1]], rtol=1e-6)

    field = 0.4 * np.sin(5 * np.linspace(0, 2 * np.pi, 25))[None]
    with pytest.raises(lilan.InputError, match="problem="):
        lilan.load(wave_run).predict(field, out_of_range="solve")
    with pytest.warns(lilan.OutOfRangeWarning):
        states = lilan.load(wave_run).predict(field, [0.5, 2], out_of_range="solve", problem=wave)
    np.testing.assert_allclose(states, wave.solve(field, wave.times)[:, [2, 8]], atol=1e-6)


def test_gradients_match_finite_differences(robertson_run):
    module = lilan.load(robertson_run).module.double()
    inputs, times = torch.tensor(box(2)), torch.tensor([1e-3, 0.5, 40.0], dtype=torch.float64)
    factors = (torch.ones_like(inputs, requires_grad=True), torch.ones_like(times, requires_grad=True))
    assert torch.autograd.gradcheck(lambda a, b: module(a * inputs, b * times).log(), factors)
    assert torch.func.jacfwd(module)(inputs, times).isfinite().all()


def test_prediction_imports_no_torch_and_processes_share_one_compilation(robertson_run, tmp_path):
    compiler = tmp_path / "counting-cc"
    compiler.write_text(f'#!/bin/sh\necho run >> "{tmp_path}/count"\nexec cc "$@"\n')
    compiler.chmod(0o755)
    code = (
        f"import sys, lilan; lilan.load({str(robertson_run)!r}).predict([[0.04, 3e7, 1e4]])\n"
        "assert not {'torch', 'lightning', 'scipy'} & set(sys.modules)"
    )
    environment = os.environ | {"CC": str(compiler), "LILAN_CACHE_DIR": str(tmp_path / "cache")}
    processes = [subprocess.Popen([sys.executable, "-c", code], env=environment) for _ in range(3)]
    assert [process.wait() for process in processes] == [0, 0, 0]
    assert Path("count").read_text() == "run\n"
    next(Path("cache/kernels").glob("*.so")).write_bytes(b"damaged")
    python(code, env=environment)
    assert Path("count").read_text() == "run\nrun\n"


def test_a_data_gen_of_the_users_does_not_hide_ours_and_is_not_hidden_in_silence(robertson_run):
    Path("data_gen.py").write_text("raise SystemExit('not this one')")
    result = python(f"import lilan; print(lilan.load({str(robertson_run)!r}).input_names)")
    assert result.stdout.startswith("['p1'") and "`import data_gen` does not give your" in result.stderr


def test_a_large_result_owns_its_memory(surrogate):
    states = surrogate.predict(np.repeat(box(1), 30_000, axis=0))
    assert states.nbytes > 2**25
    assert states.flags.owndata


def test_without_a_compiler_it_says_so_once_and_uses_pytorch(robertson_run, surrogate, monkeypatch):
    expected = surrogate.predict(box(3))
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(UserWarning, match="no C compiler") as caught:
        results = [lilan.load(robertson_run).predict(box(3)) for _ in range(2)]
    assert len(caught) == 1
    assert_agree(results[1], expected)
    with pytest.raises(lilan.InputError, match="no C compiler"):
        lilan.load(robertson_run).predict(box(3), backend="native")


def test_damaged_and_newer_files_are_refused(robertson_run):
    original = robertson_run / "surrogate.safetensors"
    content = original.read_bytes()
    for damaged in (b"", content[:100], content[:-8], content[:-1] + bytes([content[-1] ^ 1]), pickle.dumps([1])):
        Path("bad").write_bytes(damaged)
        with pytest.raises(lilan.InputError, match="corrupt"):
            lilan.load("bad")
    with safe_open(original, "np") as file:
        metadata = file.metadata()
    architecture = json.loads(metadata["architecture"])
    for change, message in [
        ({"format_version": "999"}, "Upgrade lilan"),
        ({"state_names": '["x"]'}, "do not agree"),
        ({"architecture": json.dumps(architecture | {"width": 17})}, "do not fit"),
        ({"architecture": json.dumps(architecture | {"width": "16); abort("})}, "corrupt"),
        ({"architecture": json.dumps(architecture | {"method": "os.system"})}, "corrupt"),
    ]:
        save_file(load_file(original), "bad", metadata | change)
        with pytest.raises(lilan.InputError, match=message):
            lilan.load("bad").predict(box(1))

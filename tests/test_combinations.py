"""Every cell of the table in docs/combinations.md, at a small size."""

import functools
import re
from argparse import ArgumentParser
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from exported import run
from fmus import simulate
from helpers import QUICK, ROOT
from toy_combinations import SIMULATORS, imported_arrays
from toy_scalars import driven_reaction, reaction
from toy_signals import exchange
from toys import chain, wave

import lilan
from data_gen.base.errors import InputError
from lilan.cli import export
from lilan.scaling.fields import example_inputs
from lilan.surrogate.surrogate import metadata_of
from lilan.training.fused.library import library

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

PAGE = (ROOT / "docs" / "combinations.md").read_text()
REASONS = dict(re.findall(r'^(\d+)\. "(.*?)":', PAGE, re.MULTILINE))
OWN_NETWORK = f"{ROOT / 'examples' / 'own_network.py'}:Network"
MODELS = {
    "LiLaN": [],
    "direct": ["baseline=direct"],
    "DeepONet": ["baseline=deeponet"],
    "Sulzer-Buck": ["baseline=sulzer_buck_1"],
    "neural ODE": ["baseline=node", "baseline.solver_steps=4"],
    "GRU": ["baseline=gru"],
    "Gaussian process": ["baseline=gaussian_process"],
    "polynomial": ["baseline=polynomial"],
    "own network": ["baseline=custom", f"baseline.source={OWN_NETWORK}"],
}
TINY = [
    *QUICK,
    "hparams.steps=4",
    "hparams.validations=1",
    "hparams.width=8",
    "hparams.latent=4",
    "trainer.fused=false",
]
FEW_SOLVES = ["data.train=16", "data.val=4", "data.test=4", "data.audit=0"]
N_STEPS = 10  # The exported examples take this many steps under signals.


def table_cells():
    """Return (source, features, model, export or None, text) for each cell of the page's first table."""
    lines = re.search(r"^\| source .*?\n\n", PAGE, re.MULTILINE | re.DOTALL)[0].strip().splitlines()
    header, _, *rows = ([cell.strip() for cell in line[1:-1].split("|")] for line in lines)
    cells = []
    for source, features, *texts in rows:
        for column, text in zip(header[2:], texts, strict=True):
            if not source.startswith("export to "):
                model, form = (column, None) if column in MODELS else ("LiLaN", column)
                cells.append((source, features, model, form, text))
            elif column in MODELS:
                cells.append(("ODE", "signals" * (column == "GRU"), column, source.removeprefix("export to "), text))
    return list(dict.fromkeys(cells))  # LiLaN's exports of an ODE stand in the table twice.


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Return a function that trains a model on a row's runs, once for all the cells that need it."""
    folder = tmp_path_factory.mktemp("combinations")
    compiler = folder / "cc"  # Optimising the kernels would take several times as long as all the rest.
    compiler.write_text('#!/bin/sh\nexec cc "$@" -O0\n')
    compiler.chmod(0o755)

    @functools.cache
    def train(source, features, model):
        name = re.sub(r"\W+", "-", f"{source} {features} {model}")
        overrides = [*TINY, *MODELS[model], f"data_dir={folder / 'data'}", f"run_dir={folder / name}"]
        if "cross-validation" in features:
            overrides.append("data.folds=2")
        elif source == "simulator" or (source == "imported data" and "signals" not in features):
            overrides.append("data.folds=null")
        if source == "imported data":
            return lilan.fit(**imported_arrays(features), overrides=overrides)
        if source == "simulator":
            simulator = SIMULATORS[features.removesuffix(", cross-validation")]
            return lilan.fit(simulator, [*overrides, "data.runs=32", "data.audit=0"])
        if "derived outputs" in features:
            return lilan.fit(driven_reaction if "signals" in features else reaction, [*overrides, *FEW_SOLVES])
        if features == "signals":
            return lilan.fit({"ODE": exchange}[source], [*overrides, *FEW_SOLVES])
        problem = {"ODE": chain, "PDE": wave, "mechanism": "hydrogen"}[source]
        return lilan.fit(problem, [*overrides, *FEW_SOLVES, "data.calibration=4"])

    # The process keeps this library, and later tests need it to round as it does in a new process.
    library()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CC", str(compiler))
        yield train


def example_of(surrogate):
    """Return the inputs, times and signals that the exported example programs use."""
    scaling = metadata_of(surrogate).scaling
    if not surrogate.signal_names:
        return example_inputs(scaling), surrogate.times, None
    fractions = 0.4 + 0.02 * np.arange(N_STEPS + 1)
    values = [scale.low + fractions * (scale.high - scale.low) for scale in scaling.signals]
    times = surrogate.times[0] + np.median(np.diff(surrogate.times)) * np.arange(N_STEPS + 1)
    return example_inputs(scaling), times, dict(zip(surrogate.signal_names, values, strict=True))


def predicted(surrogate, backend="auto"):
    inputs, times, signals = example_of(surrogate)
    return surrogate.predict(inputs, times, signals=signals, backend=backend, out_of_range="ignore")


def assert_close(found, expected, whole):
    """Compare to a thousandth of each state's largest value in the `whole` run. NaN must match NaN."""
    sizes = np.nanmax(np.abs(whole).reshape(-1, whole.shape[-1]), axis=0)
    assert found.shape == expected.shape
    assert np.allclose(found, expected, rtol=0, atol=1e-3 * sizes + 1e-5 * sizes.max(), equal_nan=True)


def check_training(surrogate, features, model):
    """Check that this model was trained, with exactly the row's features, and that it was tested and predicts."""
    metadata, layout = metadata_of(surrogate), metadata_of(surrogate).layout
    assert metadata.origin["method"] == (MODELS[model] or ["baseline=full"])[0].removeprefix("baseline=")
    assert bool(surrogate.signal_names) == ("signals" in features)
    assert bool(layout and layout.pca) == ("fields" in features)
    assert bool(layout and layout.end_time_network) == ("early ends" in features and "signals" not in features)
    assert bool(metadata.scaling.failures) == ("failures" in features)
    assert (surrogate.times is None) == ("steady" in features)
    assert bool(metadata.scalars) == ("per-run numbers" in features)
    assert ("rate" in surrogate.state_names) == ("derived outputs" in features)
    assert ("folds" in surrogate.metrics) == ("cross-validation" in features)
    # A job whose error estimate or test crashes only logs that, and saves the surrogate without them.
    assert metadata.error_estimate
    assert np.isfinite(surrogate.metrics["test/relative_error"])

    states = predicted(surrogate)
    assert states.shape == (1, *np.shape(example_of(surrogate)[1]), len(surrogate.state_names))
    assert np.isfinite(states if "early ends" not in features else states[:, :2]).all()
    assert_close(states, predicted(surrogate, "torch"), states)
    inputs, times, signals = example_of(surrogate)
    low, high = surrogate.interval(inputs, times, 0.5, signals=signals)
    assert np.array_equal((low <= states) & (states <= high), ~np.isnan(states))


def check_export(surrogate, model, form):
    """Export the surrogate as a user would, run the export, and compare it with `predict`."""
    (inputs, times, signals), expected = example_of(surrogate), predicted(surrogate, "torch")
    given = {"inputs": inputs} if times is None else {"inputs": inputs, "times": times}
    if form == "torch module":
        arguments = [*map(torch.tensor, given.values()), *([signals] if signals else [])]
        return assert_close(surrogate.module(*arguments).detach().numpy(), expected, expected)

    parser = ArgumentParser()
    export.add_arguments(parser)
    options = {"ONNX": ["--format", "onnx", "-o", "."], "FMU": ["--format", "fmu", "-o", "model.fmu"]}.get(
        form, ["-o", "."]
    )
    options += ["--network", OWN_NETWORK] * (model == "own network")
    export.run(parser.parse_args([str(surrogate.run_dir), *options]))
    if form == "FMU":  # Its outputs are the states and then any per-run numbers, and it stops where the run ends.
        found = simulate("model.fmu", inputs[0], [0.0] if times is None else times, signals).outputs
        rows = expected[~np.isnan(expected[..., 0])]
        return assert_close(found[: len(rows), : rows.shape[1]], rows, expected)
    if form == "ONNX":
        session = onnxruntime.InferenceSession("surrogate.onnx", providers=["CPUExecutionProvider"])
        if signals:  # The model is one step, and its first states are those after a step of length zero.
            (latent,) = onnxruntime.InferenceSession("start.onnx").run(None, {"inputs": inputs})
            values = np.array([[np.ravel(signals[name])[0] for name in surrogate.signal_names]], float)
            states = session.run(None, {"latent": latent, "dt": np.zeros(1), "signals": values})[1]
            return assert_close(states[:, None], expected[:, :1], expected)
        return assert_close(session.run(None, given)[0], expected, expected)

    kernel = surrogate.run_dir / "kernel.o"  # The C and the Fortran cell share it.
    if not kernel.exists():
        run("cc", "-c", "surrogate.c", "-o", kernel)
    # A network of four steps may leave its trained range, and may expect the run to end before the last time. So the
    # examples are changed to go on whatever the status, and to ask for an early time.
    example = Path("example.c" if form == "C" else "example.f90")
    text = example.read_text().replace("return status;", "return 0;").replace('error stop "out of range"', "continue")
    if times is not None:
        text = re.sub("(?i)lilan_last_time", f"{times[1]:.17e}".replace("e", "e" if form == "C" else "d"), text)
    example.write_text(text)
    run(*(["cc"] if form == "C" else ["gfortran", "surrogate.f90"]), example, kernel, "-lm", "-o", "example")
    printed = expected[0] if times is None else expected[0, -1 if signals else 1]
    return assert_close(np.array(run("./example").split(), float), printed, expected)


@pytest.mark.parametrize(("source", "features", "model", "form", "text"), table_cells())
def test_a_cell_says_what_happens(source, features, model, form, text, trained):
    if form is None:
        check = lambda: check_training(trained(source, features, model), features, model)  # noqa: E731
    else:
        check = functools.partial(check_export, trained(source, features, model), model, form)
    if text == "yes":
        check()
    else:
        with pytest.raises(InputError, match=re.escape(REASONS[re.fullmatch(r"no \((\d+)\)", text)[1]])):
            check()


def test_the_table_has_every_model_and_every_reason_is_used():
    choices = {line.removeprefix("baseline=") for lines in MODELS.values() for line in lines[:1]}
    assert {file.stem for file in (ROOT / "conf" / "baseline").glob("*.yaml")} == choices | {"none", "sulzer_buck_2"}
    assert {model for _, _, model, _, _ in table_cells()} == set(MODELS)
    assert {text for *_, text in table_cells()} == {"yes", *(f"no ({number})" for number in REASONS)}

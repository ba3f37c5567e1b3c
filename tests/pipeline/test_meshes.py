"""Fields with coordinates: the choice between PCA and a coordinate network, its predictions, and what is refused."""

import logging
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from exported import DRIVER, SANITIZED, STRICT, drive, run
from helpers import REPORT, metrics
from matplotlib.figure import Figure
from toy_meshes import INPUTS, NODES, ROD, TIMES, counted, problem, random_inputs, truth

import lilan
from data_gen.base.errors import InputError
from data_gen.simulators.generate import SimulatorSource
from lilan.evaluation.mesh_plots import draw_on_nodes
from lilan.nets.coordinate_network import CoordinateNetwork
from lilan.surrogate.onnx_export import onnx_model, open_session
from lilan.surrogate.surrogate import metadata_of
from lilan.transforms.coordinate_networks import ShapeSamples
from lilan.validation.intervals import calibrate_intervals

NEW, SPOT = random_inputs(19, seed=1), slice(len(ROD) + 1, None)


def relative_error(found, expected):
    """Return the mean relative L2 error of the snapshots after the start."""
    return np.mean(np.linalg.norm(found - expected, axis=2)[:, 1:] / np.linalg.norm(expected, axis=2)[:, 1:])


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.nanmax(np.abs(expected)))


@pytest.fixture(scope="module")
def trained(tmp_path_factory, quick):
    """A run on the plate: its folder, its log, and whether each run that a coordinate network predicted was unseen."""
    folder, lines, fitted_to, unseen = tmp_path_factory.mktemp("plate"), [], {}, []
    fit, forward = ShapeSamples.fit, CoordinateNetwork.forward

    def recorded_fit(samples, is_used, *others):
        record = fit(samples, is_used, *others)
        features = samples.points[:5000, : len(INPUTS)][is_used[samples.runs[:5000]]]
        fitted_to[record.network.biases[-1][0]] = features.unique(dim=0)  # The last bias tells the networks apart.
        return record

    def recorded_forward(network, features, *others):
        distances = (features[:, None] - fitted_to[network.record.network.biases[-1][0]]).norm(dim=2)
        unseen.extend((distances.amin(dim=1) > 1e-4).tolist())
        return forward(network, features, *others)

    def unrecorded_intervals(*arguments):
        """Intervals follow the learning curve from each fold's prediction towards the final one, so they need both."""
        count, intervals = len(unseen), calibrate_intervals(*arguments)
        del unseen[count:]
        return intervals

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lilan.jobs.tasks.surrogate.calibrate_intervals", unrecorded_intervals)
        patch.setattr(ShapeSamples, "fit", recorded_fit)
        patch.setattr(CoordinateNetwork, "forward", recorded_forward)
        patch.setattr(
            logging.getLogger("lilan"), "info", lambda text, *values: lines.append(text % values if values else text)
        )
        lilan.fit(problem, [*quick, REPORT, "data.runs=24", "hparams.steps=400", f"run_dir={folder}"])
    return folder, "\n".join(lines), unseen


@pytest.fixture(scope="module")
def surrogate(trained):
    return lilan.load(trained[0])


def test_each_field_gets_the_better_candidate_and_the_log_gives_both_errors(trained, surrogate):
    layout = metadata_of(surrogate).layout
    assert (list(layout.meshes), list(layout.pca)) == (["spot"], ["rod"])
    for name, winner in (("spot", "a coordinate network"), ("rod", "PCA")):
        found = re.search(rf"field {name} is learnt by {winner}\. .* is (\S+) % off, and PCA (\S+) %", trained[1])
        assert (float(found[1]) < float(found[2])) == (name == "spot")
    assert relative_error(surrogate.predict(NEW)[:, :, SPOT], truth(NEW)["spot"]) < 0.2
    assert (trained[0] / "report.html").exists()


def test_the_choice_the_error_estimate_and_the_test_use_only_networks_that_have_not_seen_the_run(trained):
    assert {"test/relative_error", "test/bound_coverage"} <= set(metrics(trained[0]))
    assert len(trained[2]) > 2 * 24
    assert all(trained[2])


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_fields_that_start_at_zero_do_so_exactly(surrogate, backend):
    states = surrogate.predict(NEW, backend=backend)
    assert not states[:, 0].any()
    assert states[:, 1, : len(ROD)].all()


@pytest.mark.parametrize("times", [TIMES, np.linspace(0, 3, 300), np.random.default_rng(0).uniform(0, 3, (3, 2))])
def test_the_kernel_agrees_with_pytorch(surrogate, times):
    expected = surrogate.predict(NEW[:3], times, backend="torch")
    for dtype in (np.float64, np.float32):
        assert_close(surrogate.predict(NEW[:3], times, backend="native", dtype=dtype), expected)


def test_the_gradient_is_that_of_finite_differences(surrogate):
    inputs, step = torch.tensor(NEW[:1], requires_grad=True), np.array([0, 1e-3, 0, 0])
    weights = NODES[:, 0] - 0.5
    (surrogate.module(inputs, torch.tensor(TIMES))[0, -1, SPOT] @ torch.tensor(weights)).backward()
    below, above = surrogate.predict([NEW[0] - step, NEW[0] + step])[:, -1, SPOT] @ weights
    assert float(inputs.grad[0, 1]) == pytest.approx((above - below) / 2e-3, rel=0.01)


@pytest.mark.slow
def test_the_exports_agree(trained, surrogate, cli):
    cli("export", trained[0], "--format", "c", "-o", ".")
    Path("driver.c").write_text(DRIVER)
    run("cc", *STRICT, *SANITIZED, "driver.c", "surrogate.c", "-lm", "-o", "driver")
    expected = surrogate.predict(NEW, backend="torch")
    assert_close(drive(NEW, TIMES)[1], expected)
    assert_close(open_session(onnx_model(surrogate), 1).run(None, {"inputs": NEW, "times": TIMES})[0], expected)


@pytest.mark.slow
def test_a_lone_field_with_an_offset_and_early_ends_is_learnt_from_held_out_arrays(quick, cli):
    inputs = random_inputs(60, seed=2)
    states = 300 + truth(inputs)["spot"]
    states[inputs[:, :1] * TIMES > 60] = np.nan
    overrides = [*quick, "hparams.steps=500", "data.folds=null", "run_dir=run"]
    surrogate = lilan.fit(None, overrides, states=states, times=TIMES, inputs=inputs, coordinates={"T": NODES})
    assert list(metadata_of(surrogate).layout.meshes) == ["T"]
    new = inputs[:19] / 2 + inputs[19:38] / 2
    found = surrogate.predict(new, out_of_range="ignore")
    assert np.all(found[:, 0] == 300)
    assert np.isnan(found[:, -1]).any()
    assert relative_error(found[:, :4] - 300, truth(new)["spot"][:, :4]) < 0.25
    assert_close(found - 300, surrogate.predict(new, backend="torch", out_of_range="ignore") - 300)
    cli("export", "run", "--format", "c", "-o", ".")
    run("cc", *STRICT, "-fsyntax-only", "surrogate.c")


def generated(coordinates, runs=8):
    simulator = lilan.Simulator(counted, INPUTS, TIMES, coordinates=coordinates)
    return SimulatorSource(simulator, runs, "sobol", 0, True, Path("data"), checks=False).generate(2)


def test_coordinates_that_do_not_fit_cost_one_run_and_coordinates_never_discard_runs():
    for _ in range(2):  # The second time, the stored run suffices to refuse them.
        with pytest.raises(InputError, match=r"coordinates\['spot'\] has 300 nodes, but that field has 301 values"):
            generated({"spot": NODES[1:]})
        assert Path("calls").read_text() == "x"
    assert generated(None).header.coordinates == {}
    for nodes in (NODES, 2 * NODES):
        np.testing.assert_array_equal(generated({"spot": nodes}).header.coordinates["spot"], nodes)
    with pytest.raises(InputError, match=r"'heat', which is no field \(the fields are: rod"):
        generated({"heat": NODES}, runs=16)
    assert Path("calls").read_text() == "x" * 8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"coordinates": NODES}, "Give a dict"),
        ({"coordinates": {"spot": NODES.T}}, r"shape \(2, 301\).*as \.T does"),
        ({"coordinates": {"spot": [[0, 1], [2]]}}, "no array of real numbers"),
        ({"coordinates": {"spot": [0, np.nan]}}, "NaN or infinity in row 1"),
        ({"coordinates": {"spot": np.ones((301, 2))}}, "in one place"),
        ({"coordinates": {"spot": NODES}, "signals": {"u": (0, 1)}}, "cannot be used with signals"),
    ],
)
def test_a_simulator_refuses_unusable_coordinates_at_once(arguments, message):
    with pytest.raises(InputError, match=message):
        lilan.Simulator(counted, INPUTS, TIMES, **arguments)


def test_fit_refuses_coordinates_that_it_cannot_use(quick):
    arrays = {"states": truth(NEW), "times": TIMES, "inputs": NEW}
    with pytest.raises(InputError, match="has 19 nodes, but that field has 301 values"):
        lilan.fit(None, quick, **arrays, coordinates={"spot": ROD})
    with pytest.raises(InputError, match="cannot be used with signals"):
        lilan.fit(None, quick, **arrays, coordinates={"spot": NODES}, signals={"u": TIMES})
    with pytest.raises(InputError, match="only with states="):
        lilan.fit(problem, quick, coordinates={"spot": NODES})


@pytest.mark.parametrize("n_axes", [2, 3])
def test_the_report_draws_the_worst_time_on_the_nodes(n_axes):
    nodes, figure, values = np.random.default_rng(0).random((50, n_axes)), Figure(), np.arange(150.0).reshape(3, 50)
    draw_on_nodes(figure, nodes, TIMES, values, values + np.array([[0], [2], [1]]), "T")
    (dots,) = figure.axes[0].collections
    np.testing.assert_array_equal(dots.get_offsets(), nodes[:, :2])
    np.testing.assert_array_equal(dots.get_array(), values[1])
    assert figure.axes[0].get_title() == "T at t = 0.5"

from pathlib import Path

import numpy as np
import pytest
from helpers import metrics, trained

import lilan
from data_gen.problems import builtin_problem
from data_gen.sets.dataset import DataSet, Header, Trajectories, write_dataset
from data_gen.sets.sampling import Sampling
from lilan.evaluation.metrics import evaluate
from lilan.scaling.choose import ScalingChoices, choose_scaling
from lilan.scaling.invariants import find_invariants

NAMES = ["fuel", "product", "temperature", "trace", "noisy", "signed", "constant", "zero"]


def mixture(times, count=40):
    k = np.linspace(1, 2, count)[:, None]
    fuel = 0.3 + 0.7 * np.exp(-k * times)
    noisy = np.exp(-6 * k * times) - 1e-9 * np.sin(50 * times) ** 2
    columns = [
        fuel,
        1 - fuel,
        300 + 900 * k * (1 - fuel),
        1e-40 * np.exp(-5 * k * times),
        noisy,
        np.cos(k * times),
        7 + 0 * fuel,
        0 * fuel,
    ]
    return Trajectories(k, np.tile(times, (count, 1)), np.stack(columns, axis=2))


def choose(data, **choices):
    header = Header(data.times[0], ["k"], NAMES)
    return choose_scaling(header, data.inputs, data, (data.times.min(), data.times.max()), ScalingChoices(**choices))


def write(data):
    write_dataset(
        Path("data.h5"),
        Header(data.times[0], ["k"], NAMES),
        {"train": [data[::2]], "val": [data[1::4]], "test": [data[3:-1:4]]},
    )
    return DataSet(Path("data.h5"))


def test_each_kind_of_state_gets_its_scaling():
    scaling = choose(mixture(np.linspace(0, 4, 40)))
    assert [scale.kind for scale in scaling.states[2:6]] == ["linear", "log", "asinh", "linear"]
    assert [scale.spread for scale in scaling.states[6:]] == [0, 0]
    assert [scale.from_zero for scale in scaling.states[:2]] == [False, True]
    assert [(one.weights, one.constant) for one in scaling.invariants] == [([1, 1, 0, 0, 0, 0, 0, 0], 1)]


@pytest.mark.parametrize(
    ("times", "kind"),
    [
        (np.linspace(0, 0.1, 30), "linear"),
        (np.append(0, np.geomspace(1e-6, 4, 30)), "log"),
        (np.linspace(0, 6, 600), "log"),
    ],
)
def test_time_is_logarithmic_where_the_grid_or_the_change_is(times, kind):
    assert choose(mixture(times)).time.kind == kind


def test_every_choice_can_be_overridden():
    data = mixture(np.linspace(0, 4, 40))
    scaling = choose(data, time="sqrt", inputs="log", states={"temperature": "log"}, totals="none")
    assert (scaling.time.kind, scaling.inputs[0].log, scaling.states[2].kind, scaling.invariants) == (
        "sqrt",
        True,
        "log",
        [],
    )
    assert choose(data, totals=[["fuel", "product"]]).invariants[0].adjusted == [0, 1]
    for choices, message in [
        ({"states": {"signed": "log"}}, "no logarithm"),
        ({"states": {"typo": "log"}}, "typo"),
        ({"totals": [["fuel", "signed"]]}, "not conserved"),
    ]:
        with pytest.raises(lilan.InputError, match=message):
            choose(data, **choices)


def test_the_atoms_of_pollu_are_found():
    problem = builtin_problem("pollu")
    inputs = problem.sample(Sampling(24, 1, 1), "train")
    invariants = find_invariants(
        Trajectories(inputs, np.tile(problem.times, (24, 1)), problem.solve(inputs, problem.times))
    )
    found = [
        {name: weight for name, weight in zip(problem.state_names, one.weights, strict=True) if weight}
        for one in invariants
    ]
    assert {"SO2": 1, "SO4": 1} in found
    assert {"NO2": 1, "NO": 1, "PAN": 1, "HNO3": 1, "NO3": 1, "N2O5": 2} in found
    assert {"HCHO": 1, "CO": 1, "ALD": 2, "MEO2": 1, "C2O3": 2, "CO2": 1, "PAN": 2, "CH3O": 1} in found


def test_a_mixture_of_kinds_trains_and_keeps_its_constants_and_invariant(quick):
    data = write(mixture(np.linspace(0, 4, 40))).read("test")
    _, surrogate = trained(["problem=data", "data.path=data.h5", *quick, "hparams.steps=700"])
    for backend in ("torch", "native"):
        states = surrogate.predict(data.inputs, backend=backend)
        assert np.all(np.abs(states - data.states).mean(axis=(0, 1)) <= 0.1 * data.states.std(axis=(0, 1)))
        np.testing.assert_allclose(states[..., 0] + states[..., 1], 1, rtol=1e-12)
        np.testing.assert_array_equal(states[..., 6:], data.states[..., 6:])
        np.testing.assert_array_equal(states[:, 0, 1], 0)


def burning(count):
    """Three fractions, of which the first falls through up to 260 decades, and so is learnt as a root."""
    k, times = np.linspace(1, 2, count)[:, None], np.append(0, np.geomspace(1e-2, 300, 39))
    fuel = 0.8 * np.exp(-k * times - 40 * (k - 1) ** 8)
    return {"states": np.stack([fuel, 0.6 - fuel / 2, 0.4 - fuel / 2 + 1e-3], axis=2), "times": times, "inputs": k}


@pytest.mark.parametrize("totals", ["auto", "[[x0,x1,x2]]"])
def test_an_invariant_is_kept_though_a_state_is_learnt_as_a_root(totals, quick):
    data = burning(60)
    surrogate = lilan.fit(**data, overrides=[*quick, "hparams.steps=200", f"scaling.totals={totals}", "run_dir=run"])
    assert surrogate._metadata.scaling.states[0].power > 1
    by_backend = [surrogate.predict(data["inputs"], backend=backend) for backend in ("torch", "native")]
    np.testing.assert_allclose(np.sum(by_backend, axis=3), 1.001, rtol=1e-12)
    np.testing.assert_allclose(*by_backend, rtol=1e-3, atol=1e-6)
    assert metrics("run")["val/relative_error"] == pytest.approx(metrics("run")["test/relative_error"], rel=0.5)


def test_an_invariant_that_cannot_be_kept_is_named(quick, caplog):
    data = burning(60)
    data["states"] = data["states"] * data["inputs"][:, None] ** 2
    lilan.fit(**data, overrides=quick)
    assert "not kept: x0 + x1 + x2 is constant in the data" in caplog.text
    with pytest.raises(lilan.InputError, match="does not follow linearly from the inputs"):
        lilan.fit(**data, overrides=[*quick, "scaling.totals=[[x0,x1,x2]]"])


def test_metrics_are_the_published_definitions(monkeypatch):
    monkeypatch.setattr("data_gen.sets.dataset.BLOCK_VALUES", 1000)  # several blocks
    data = write(mixture(np.linspace(0, 4, 40)))
    test = data.read("test")

    def predict(inputs, times):
        truth = test.states[np.searchsorted(test.inputs[:, 0], inputs[:, 0])]
        return truth * (1 + 0.01 * inputs[:, :, None] * np.sin(times[:, :, None] + np.arange(8)))

    evaluation = evaluate(lambda block: predict(block.inputs, block.filled_times), data, "test")
    error = np.abs(predict(test.inputs, test.times) - test.states)
    r1 = (np.linalg.norm(error, axis=2) / np.linalg.norm(test.states, axis=2)).mean(axis=0)
    relative = error[test.states != 0] / np.abs(test.states[test.states != 0])
    np.testing.assert_allclose(evaluation.error_over_time, r1)
    assert evaluation.metrics == {
        "test/relative_error": pytest.approx(r1.mean()),
        "test/relative_error_max": pytest.approx(
            (np.linalg.norm(error, axis=2) / np.linalg.norm(test.states, axis=2)).mean(axis=1).max()
        ),
        "test/measured_error": evaluation.metrics["test/relative_error"],
        "test/measured_error_max": evaluation.metrics["test/relative_error_max"],
        "test/spread_error_max": pytest.approx(
            (error.mean(axis=(0, 1))[:6] / test.states[..., :6].std(axis=(0, 1))).max()
        ),
        "test/component_error": pytest.approx(relative.mean()),
        "test/component_error_p99": pytest.approx(np.percentile(relative, 99), rel=0.03),
        "test/component_error_max": pytest.approx(relative.max()),
        "test/spread_error": pytest.approx((error[..., :6] / test.states[..., :6].std(axis=(0, 1))).mean()),
    }
    assert evaluation.cases["worst"].inputs == test.inputs[-1]

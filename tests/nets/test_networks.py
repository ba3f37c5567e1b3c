"""Every method and variant, on a small ODE and a small PDE."""

import numpy as np
import pytest
import torch
from helpers import CHAIN, WAVE, assert_agree, trained, training

from lilan.jobs.config import compose_settings
from lilan.nets.architecture import Architecture
from lilan.nets.build import count_parameters
from lilan.scaling.spec import InputScale, Scaling, StateScale, TimeScale
from lilan.training.trajectories.design import trajectory_architecture

VARIANTS = [f"variant={name}" for name in ("full", "independent", "common_encoder", "common_decoder")]
BASELINES = [f"baseline={name}" for name in ("node", "deeponet", "sulzer_buck_1", "sulzer_buck_2", "direct")]
SIZES = {"robertson": (3, 3), "cr": (3, 4), "cr_full": (3, 94), "allen_cahn": (201, 201), "cahn_hilliard": (201, 201)}
PUBLISHED_COUNTS = {  # none, sulzer_buck_1, sulzer_buck_2, deeponet, node
    "robertson": (3423, 3488, 3432, 3510, 3513),
    "cr": (4564, 4522, 4616, 4680, 4684),
    "cr_full": (518_974, 522_576, 518_950, 524_896),
    "allen_cahn": (365_820, 363_749, 365_603, 356_976, 365_579),
    "cahn_hilliard": (365_820, 363_749, 365_603, 356_976, 365_579),
}


@pytest.mark.parametrize("problem", [CHAIN, WAVE], ids=["ode", "pde"])
@pytest.mark.parametrize("method", [*VARIANTS, "hparams.clock=false", "hparams.exponential_clock=true", *BASELINES])
def test_every_method_learns_and_survives_saving(problem, method, quick):
    extra = ["baseline.solver_steps=4"] if method == "baseline=node" else []
    run, surrogate = trained([*problem, *quick, method, "symmetry.patch=5", *extra])
    assert run.progress.history[-1]["val/loss"] < 0.7 * run.progress.history[0]["val/loss"]
    run.objective.batch_loss(*run.data.draw(0, slice(None))).backward()
    assert all(parameter.grad.abs().max() > 0 for parameter in run.model.parameters())

    inputs, times = run.data.val.inputs, surrogate.times
    with torch.no_grad():
        expected = run.model(torch.tensor(inputs), torch.tensor(times)).numpy()
    assert_agree(surrogate.predict(inputs, backend="torch", out_of_range="ignore"), expected, 1e-6)
    if method != "baseline=node":
        assert_agree(surrogate.predict(inputs, backend="native", out_of_range="ignore"), expected)


@pytest.mark.parametrize("method", BASELINES)
def test_a_baseline_gets_about_lilans_parameter_count(method, quick):
    common = [*CHAIN, *quick, "hparams.width=48"]
    ours, theirs = (count_parameters(training(common + own).model.architecture) for own in ([], [method]))
    assert theirs == pytest.approx(ours, rel=0.05)


@pytest.mark.parametrize("problem", SIZES)
def test_the_paper_preset_has_the_published_parameter_counts(problem):
    n_inputs, n_states = SIZES[problem]
    field = {"points": 200, "modes": [1], "gains": [], "known_amplitudes": [[1]], "radius": 1, "max_rest": 1}
    scaling = Scaling(
        time=TimeScale(kind="linear", start=0, end=1, delta=1, centre=0, gain=1),
        inputs=[InputScale(log=False, centre=0, gain=1, low=0, high=1)] * n_inputs,
        states=[StateScale(kind="linear", unit=1)] * n_states,
        field=field if n_inputs == 201 else None,
    )
    baselines = ("none", "sulzer_buck_1", "sulzer_buck_2", "deeponet", "node")
    for baseline, count in zip(baselines, PUBLISHED_COUNTS[problem], strict=False):
        settings = compose_settings([f"problem={problem}", "hparams=paper", f"baseline={baseline}"])
        architecture = trajectory_architecture(
            scaling, settings.hparams, settings.variant.name, settings.baseline, 900, 50
        )
        assert count_parameters(architecture) == count


@pytest.mark.parametrize(
    ("problem", "width", "latent", "clock", "count"),
    [
        ("cr_full", 40, 5, True, 287_734),
        ("allen_cahn", 100, 20, True, 99_281),
        ("robertson", 23, 5, False, 3414),
        ("cr", 23, 5, False, 4552),
        ("cr_full", 44, 5, False, 290_554),
        ("allen_cahn", 125, 20, False, 99_241),
    ],
)
def test_the_counts_of_the_papers_reduction_studies(problem, width, latent, clock, count):
    n_inputs, n_states = SIZES[problem]
    variant = "full" if n_inputs == 201 else "independent"
    sizes = {"n_features": n_inputs, "n_outputs": n_states, "width": width, "latent": latent}
    assert count_parameters(Architecture(method="lilan", variant=variant, clock=clock, **sizes)) == count


def test_lilan_is_the_published_formula(quick):
    network = training([*CHAIN, *quick, "variant=independent", "hparams.exponential_clock=true"]).model.network
    weights = {name: value.numpy() for name, value in network.state_dict().items()}

    def perceptron(name, member, x):
        count = sum(key.startswith(name) and key.endswith("weight") for key in weights)
        for layer in range(count):
            x = x @ weights[f"{name}.layers.{layer}.weight"][member] + weights[f"{name}.layers.{layer}.bias"][member, 0]
            x = np.tanh(x) if layer < count - 1 else x
        return x

    p, t = np.array([0.3, -0.5]), 0.7
    for i in range(3):
        tau = (np.abs(weights["clock.scale"][i, 0]) + 1e-3) * np.exp(perceptron("clock.net", i, np.append(p, t)))
        expected = perceptron("decoder", i, perceptron("start", i, p) + tau * perceptron("velocity", i, p))
        assert network(torch.tensor(p[None]).float(), torch.tensor([[t]]))[0, 0, i].item() == pytest.approx(
            expected[0], abs=1e-5
        )

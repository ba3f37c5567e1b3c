import numpy as np
import pytest
import torch
from helpers import CHAIN, WAVE, training

import lilan
from lilan.nets.implicit_euler import implicit_euler_step

STIFF = torch.tensor([[-1.0, 0.0], [999.0, -1000.0]], dtype=torch.float64)


def integrate(matrix, y, steps):
    for _ in range(steps):
        y = implicit_euler_step(lambda y: y @ matrix.T, lambda y: matrix.expand(len(y), -1, -1), y, 1 / steps, 1e-12)
    return y


def test_implicit_euler_on_a_stiff_linear_system_and_its_gradients():
    matrix = STIFF.clone().requires_grad_()
    y = torch.tensor([[1.0, 3.0], [-2.0, 0.5]], dtype=torch.float64, requires_grad=True)
    found = integrate(matrix, y, 5)
    exact = y @ torch.linalg.matrix_power(torch.linalg.inv(torch.eye(2) - matrix / 5), 5).T
    torch.testing.assert_close(found, exact)
    torch.testing.assert_close(*(torch.autograd.grad(result.square().sum(), (matrix, y)) for result in (found, exact)))


def test_implicit_euler_is_of_first_order():
    y = torch.tensor([[1.0, 3.0]], dtype=torch.float64)
    errors = [(integrate(STIFF, y, steps) - y @ torch.matrix_exp(STIFF).T).abs().max() for steps in (20, 40)]
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.05)


def test_a_step_without_a_solution_says_that_it_diverged():
    with pytest.raises(lilan.InputError, match="diverged"):
        implicit_euler_step(lambda y: y**2, lambda y: 2 * y[:, :, None], torch.tensor([[1e6]]), 1.0, 1e-6)


def stiff_network(quick, *overrides):
    network = training([*CHAIN, *quick, "baseline=node", "trainer.precision=float64", *overrides]).model.network
    with torch.no_grad():
        network.rhs.layers[-1].weight.mul_(100)
    return network, torch.tensor([[0.1, 0.5]], dtype=torch.float64), torch.tensor([[-1.0, 2.0]], dtype=torch.float64)


def test_the_implicit_solve_is_the_same_in_inference_mode_and_has_true_gradients(quick):
    network, features, times = stiff_network(quick, "baseline.tolerance=1e-12", "baseline.solver_steps=16")
    expected = network(features, times)
    with torch.inference_mode():
        torch.testing.assert_close(network(features, times), expected)
    assert torch.autograd.gradcheck(lambda x: network(x, times), features.requires_grad_())


def test_implicit_euler_converges_to_torchdiffeqs_solution(quick):
    networks = [
        training([*CHAIN, *quick, "baseline=node", *own]).model.network for own in (["baseline.solver=dopri5"], [])
    ]
    features, times = torch.tensor([[0.1, 0.5]]), torch.tensor([[-2.0, 2.0]])
    reference, found = (network(features, times).detach() for network in networks)
    assert (found - reference).abs().max() < 0.02 * (reference[0, 1] - reference[0, 0]).abs().max()


@pytest.mark.parametrize(("solver", "message"), [("dopri5", "underflowed|diverged"), ("rk4", "diverged")])
def test_a_failed_torchdiffeq_solve_says_why(solver, message, quick):
    network, features, times = stiff_network(quick, f"baseline.solver={solver}")
    with torch.no_grad(), pytest.raises(lilan.InputError, match=message):
        network.rhs.layers[-1].bias.fill_(np.inf)
        network(features, times)


@pytest.mark.parametrize("problem", [CHAIN, WAVE, [*WAVE, "symmetry.shift=phase"], ["problem=robertson"]])
def test_the_neural_ode_starts_from_the_true_initial_state(problem, quick):
    run = training([*problem, *quick, "baseline=node"])
    batch = run.data.val.batch(slice(None))
    torch.testing.assert_close(
        run.model.states_of(run.model.outputs(batch.scaled), batch.scaled)[:, :1],
        batch.states[:, :1],
        atol=5e-3,
        rtol=5e-3,
    )

"""The C of a training step gives what torch's autograd gives."""

import copy

import pytest
import torch
from helpers import CHAIN, WAVE, training

from lilan.nets.perceptron import Perceptron
from lilan.training.fused.perceptron import fuse_perceptrons
from lilan.training.soap import SOAP


@pytest.mark.parametrize("sizes", [[3, 24, 8], [1, 5, 17, 33, 1], [70, 64, 94], [16, 2]])
@pytest.mark.parametrize(("stack", "members", "rows"), [(1, 1, 1), (3, 1, 70), (2, 2, 200)])
def test_a_perceptron_and_its_gradients(sizes, stack, members, rows):
    torch.manual_seed(0)
    ours = Perceptron(sizes, stack)
    for layer in ours.layers:
        layer.bias.data.normal_()
    exact = copy.deepcopy(ours).double()
    fuse_perceptrons(ours)
    x, pull = torch.randn(members, rows, sizes[0], requires_grad=True), torch.randn(stack, rows, sizes[-1])
    found, expected = ours(x), exact(x.double()).float()
    assert "_FusedPerceptron" in found.grad_fn.name()
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-5)
    gradients = [torch.autograd.grad(y, [x, *net.parameters()], pull) for y, net in ((found, ours), (expected, exact))]
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4, check_dtype=False)


def test_soap_with_weight_decay_through_a_refresh_and_a_reload():
    torch.manual_seed(0)
    shapes = [(2, 18, 19), (2, 1, 19), (1, 1, 5), (7, 7), (4,)]
    gradients = [[torch.randn(shape) for shape in shapes] for _ in range(12)]
    results = []
    for fused in (True, False):
        weights = [torch.ones(shape, requires_grad=True) for shape in shapes]
        optimizer = SOAP([weights[:2], *([one] for one in weights[2:])], 0.01, weight_decay=0.1, refresh=5, fused=fused)
        for step, given in enumerate(gradients):
            for weight, gradient in zip(weights, given, strict=True):
                weight.grad = gradient
            optimizer.step()
            if step == 7:
                optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
        assert bool(optimizer._compiled) == fused
        results.append(weights)
    torch.testing.assert_close(*results, atol=2e-4, rtol=0)


@pytest.mark.parametrize(
    "overrides",
    [
        ["problem=robertson"],
        [*CHAIN, "scaling.states={A:log,B:asinh,C:linear}", "hparams.batch_size=37", "hparams.times_per_trajectory=3"],
        [*CHAIN, "scaling.states=log", "scaling.totals=none", "hparams.front_clock=true", "variant=independent"],
        [*WAVE, "symmetry.patch=5"],
        [*WAVE, "symmetry.shift=phase", "baseline=deeponet"],
    ],
)
def test_the_loss_of_a_batch_and_its_gradient(overrides, quick):
    results = []
    for fused in (True, False):
        run = training([*overrides, *quick, f"trainer.fused={fused}"])
        assert bool(run.objective.fused_loss) == fused
        loss = 3 * run.module.batch_loss(*run.data.draw(0, slice(None)))
        results.append([loss, *torch.autograd.grad(loss, list(run.model.parameters()))])
    for found, expected in zip(*results, strict=True):
        torch.testing.assert_close(found, expected, atol=1e-4 * expected.abs().max().item(), rtol=0)

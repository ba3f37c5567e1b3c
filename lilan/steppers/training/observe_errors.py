"""The errors of a stepper, as the bound is fitted to them."""

import numpy as np
import torch

from data_gen.steps.law import Steps
from lilan.nets.error_network import ErrorFeatures
from lilan.scaling.error_measure import state_errors
from lilan.steppers.nets.clues import step_clues
from lilan.steppers.nets.model import StepModel
from lilan.steppers.training.training_setup import BLOCK
from lilan.training.error_estimate import ObservedErrors

WIDTHS = (20, 10)


def observe_steps(model: StepModel, steps: Steps, routes: np.ndarray | None = None) -> ObservedErrors:
    """`routes` numbers the trajectory or flame that each cell was drawn from."""
    rules, clues, errors = model.rules, [], []
    for block in (steps[first : first + BLOCK] for first in range(0, len(steps), BLOCK)):
        cells = rules.clipped(torch.from_numpy(block.cells))
        proposal = model.propose(cells, torch.from_numpy(block.dt))
        after = rules.finish(cells, proposal.change)[0].numpy()
        clues.append(step_clues(rules, cells, proposal))
        errors.append(state_errors(after, block.after, model.scaling.sizes).max(axis=1, keepdims=True))
    joined = ErrorFeatures(*map(torch.cat, zip(*clues, strict=True)))
    return ObservedErrors(
        joined, torch.from_numpy(np.vstack(errors)), np.arange(len(steps)) if routes is None else routes
    )
